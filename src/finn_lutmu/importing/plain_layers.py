"""Rewrites a float graph as plain layers with their channels first, in one sweep.

Exporters spell one network in many ways: channels last, a 1-D convolution as a 2-D one between an
Unsqueeze and a Squeeze, a bias as an Add, padding as a Pad or as `auto_pad`. What only moves
or scales values is not written at once, but kept as a `View` for the next layer to take in.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import onnx
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.graph.affine import scale_and_bias
from finn_lutmu.graph.batches import input_name
from finn_lutmu.graph.ops import class_of
from finn_lutmu.graph.ops.base import Op
from finn_lutmu.graph.ops.elementwise import Curve
from finn_lutmu.graph.rewriter import attributes_of
from finn_lutmu.importing.views import PADDING, View, by_channel
from finn_lutmu.importing.writer import Writer

_REDUCTIONS = {"ReduceMean": "mean", "GlobalAveragePool": "mean", "ReduceSum": "sum"}
_REDUCTIONS |= {"ReduceMax": "max", "GlobalMaxPool": "max"}


def _scale_and_bias(op: Op) -> tuple[np.ndarray, np.ndarray] | None:
    if op.node.op_type == "Neg":
        return -np.ones(()), np.zeros(())
    if op.node.op_type != "BatchNormalization":
        return scale_and_bias(op)
    pixels = [1] * (len(op.input_shape) - 2)
    gain, bias, mean, variance = (
        op.constant(place).astype(np.float64).reshape(-1, *pixels) for place in range(1, 5)
    )
    scale = gain / np.sqrt(variance + op.attribute("epsilon", 1e-5))
    return scale, bias - mean * scale


def _window(op: Op, sizes: tuple[int, ...]) -> dict[str, np.ndarray]:
    """A convolution's or a pool's window, whose `pads` are explicit: (starts and ends, axes)."""
    ones = [1] * len(sizes)
    kernel = np.array(op.attribute("kernel_shape") or op.constant(1).shape[2:])
    strides, dilations = (np.array(op.attribute(name, ones)) for name in ("strides", "dilations"))
    results = np.array(op.output_shape[2:])
    needed = np.maximum((results - 1) * strides + (kernel - 1) * dilations + 1 - sizes, 0)
    starts, ends = np.reshape(op.attribute("pads", [0, 0] * len(sizes)), (2, -1))
    if (mode := op.attribute("auto_pad", "NOTSET")).startswith("SAME"):
        starts = (needed + (mode == "SAME_LOWER")) // 2
    pads = np.array([starts, np.maximum(ends, needed - starts)])
    return {"kernel_shape": kernel, "strides": strides, "dilations": dilations, "pads": pads}


class ToPlainLayers(Writer):
    """For a model that has been through `fold_constants`."""

    def start(self, model: ModelWrapper) -> None:
        super().start(model)
        entry = input_name(model)
        self.values[entry] = View.of(entry, model.get_tensor_shape(entry))

    def rewrite(self, op: Op) -> View | None:
        rules: dict[str, Callable[..., View | None]] = {
            **dict.fromkeys(("Reshape", "Flatten", "Transpose", "Identity", "Pad"), self._move),
            **dict.fromkeys(("Sub", "Mul", "Div", "Neg", "BatchNormalization"), self._normalise),
            **dict.fromkeys(("Add", "Sum"), self._add),
            **dict.fromkeys(("Min", "Max"), self._limit),
            **dict.fromkeys(("Conv", "MaxPool", "AveragePool"), self._slide),
            **dict.fromkeys(("Gemm", "MatMul"), self._linear),
            **dict.fromkeys(_REDUCTIONS, self._reduce),
            "Concat": self._concatenate,
        }
        rule = rules.get(op.node.op_type, self._curve if isinstance(op, Curve) else None)
        views = [self.values.get(name) for name in op.inputs]
        if not rule or op.node.domain or len(op.outputs) > 1 or not all(views):
            return None
        is_output = any(end.name in op.outputs for end in self.model.graph.output)
        view = rule(op, *views)
        return replace(view, layer=None) if view and len(op.readers) + is_output != 1 else view

    def keep(self, node: onnx.NodeProto, inputs: Iterable[str]) -> None:
        super().keep(node, inputs)
        is_map = any(self.values[name].is_map for name in node.input if name in self.values)
        for name in filter(None, node.output):
            kind = self.model.get_tensor_valueinfo(name).type.tensor_type.elem_type
            if kind == onnx.TensorProto.FLOAT and (shape := self.model.get_tensor_shape(name)):
                self.values[name] = View.of(name, shape, is_map and class_of(node).lifts_to_images)

    def _unpadded(self, x: View) -> View:
        return View.of(self.write(x), x.places.shape) if x.is_padded else x

    def _move(self, op: Op, x: View, *others: View) -> View | None:
        places = x.places
        if op.node.op_type == "Transpose":
            places = places.transpose(op.attribute("perm"))
        elif op.node.op_type == "Pad":
            sides = np.zeros((2, places.ndim), int)
            axes = op.constant(3) if any(op.node.input[3:]) else slice(None)
            sides[:, axes] = np.reshape(op.attribute("pads") or op.constant(1), (2, -1))
            are_zeros = op.attribute("mode", "constant") == "constant" and op.differentiable
            if sides.min() < 0 or (sides.any() and not are_zeros):
                return None
            places = np.pad(places, sides.T, constant_values=PADDING)
        moved = replace(x, places=places.reshape(op.output_shape), origin=op.node.doc_string)
        return moved if moved.cropped()[0].transposition() and not others else None

    def _normalise(self, op: Op, x: View, *others: View) -> View | None:
        if others or list(x.places.shape) != op.output_shape or not (line := _scale_and_bias(op)):
            return None
        return self.fold_back(self._unpadded(x).times_plus(*line, op.node.doc_string))

    def _on_bases(self, op: Op, views: list[View], inputs: list[str], **changes: Any) -> View:
        """An op that works in any layout. `inputs` follow the views among its own."""
        bases = [self.write_base(view) for view in views]
        shape = changes.setdefault("shape", list(views[0].shape))
        result, x = self.emit_like(op, [*bases, *inputs], **changes), views[0]
        return View(result, tuple(shape), x.places, x.is_map, origin=x.origin)

    def _add(self, op: Op, x: View, *others: View) -> View | None:
        if not others:
            return self._normalise(op, x) if op.node.op_type == "Add" else None
        (y, *more) = others
        if more or x.is_padded or x.shape != y.shape or not np.array_equal(x.places, y.places):
            return None
        return self._on_bases(op, [x, y], [], op_type="Add")

    def _curve(self, op: Op, x: View, *others: View) -> View | None:
        if others:
            return None
        x, inputs = self._unpadded(x), list(op.node.input[1:])
        if op.node.op_type == "PRelu":
            inputs = [self.constant(x.on_base(op.constant(1)))]
        return self._on_bases(op, [x], inputs)

    def _limit(self, op: Op, x: View, *others: View) -> View | None:
        limits = [name for name in op.node.input if name not in op.inputs]
        if others or len(limits) != 1 or (limit := self.model.get_initializer(limits[0])).size > 1:
            return None
        inputs = [""] * (op.node.op_type == "Min") + [self.constant(limit.reshape(()))]
        return self._on_bases(op, [self._unpadded(x)], inputs, op_type="Clip")

    def _concatenate(self, op: Op, *views: View) -> View | None:
        """With a batch of one, joining the bases' channels puts them end to end."""
        is_alike = len({(view.shape[2:], view.is_padded) for view in views}) == 1
        if len(views) < len(op.node.input) or not is_alike or views[0].is_padded:
            return None
        starts = np.cumsum([0, *(view.places.size for view in views)])
        parts = [view.places + start for view, start in zip(views, starts, strict=False)]
        shape = [1, sum(view.shape[1] for view in views), *views[0].shape[2:]]
        places = np.concatenate(parts, op.attribute("axis"))
        if not View("", tuple(shape), places).transposition():
            return None
        return replace(self._on_bases(op, list(views), [], shape=shape, axis=1), places=places)

    def _reduce(self, op: Op, x: View, *others: View) -> View | None:
        """One over all of a map's pixels is a pool."""
        axes = op.constant(1) if any(op.node.input[1:]) else op.attribute("axes")
        axes = range(2, x.places.ndim) if op.node.op_type.startswith("Global") else axes
        if axes is None or others or not x.is_map or x.is_padded:
            return None
        pixels, kind = math.prod(x.shape[2:]), _REDUCTIONS[op.node.op_type]
        groups = np.moveaxis(x.places, list(axes), range(-len(axes), 0)) // pixels
        if math.prod(groups.shape[groups.ndim - len(axes) :]) != pixels:
            return None
        channels = groups.reshape(-1, pixels)
        if (channels != channels[:, :1]).any():
            return None
        shape, sides = [*x.shape[:2], *[1] * (len(x.shape) - 2)], list(x.shape[2:])
        window = {"kernel_shape": sides, "strides": sides} if kind == "max" else {}
        pool = "MaxPool" if kind == "max" else "GlobalAveragePool"
        # A mean leaves a normalisation to the next layer, which takes it into its weights.
        later = x if kind != "max" and by_channel(x.scale, x.bias) else View.of("", [1])
        source = x.base if later is x else self.write_base(x)
        pooled = self.emit_for(op, pool, [source], shape=shape, **window)
        times = pixels if kind == "sum" else 1
        places = channels[:, 0].reshape(op.output_shape)
        return View(pooled, tuple(shape), places, True, times * later.scale, times * later.bias)

    def _slide(self, op: Op, x: View, *others: View) -> View | None:
        if others or op.node.input[0] != op.inputs[0]:
            return None
        window, settings = _window(op, x.places.shape[2:]), attributes_of(op.node)
        inner, sides = x.cropped()
        if sides.any() and not sides[:, :2].any() and self._takes_zeros(op, x, window["pads"]):
            x, window["pads"] = inner, window["pads"] + sides[:, 2:]
            settings |= {"count_include_pad": 1} if op.node.op_type == "AveragePool" else {}
        if op.node.op_type == "AveragePool" and settings.get("ceil_mode"):
            settings["count_include_pad"] = 0  # it never counts what ceil_mode adds
            if window["pads"][0].any():
                return None
        x, shape = self._unpadded(x), op.output_shape
        idle = (np.array(x.places.shape[2:]) == 1) & (window["kernel_shape"] == 1)
        idle &= ~window["pads"].any(axis=0)
        if len(idle) == 2 and (idle.sum() == 1 or (idle.all() and len(x.shape) == 3)):
            axis = int(idle.argmax())  # a 1-D layer, written as a 2-D one
            window = {name: np.delete(values, axis, -1) for name, values in window.items()}
            x, shape = replace(x, places=x.places.squeeze(2 + axis)), [*shape[:2], shape[3 - axis]]
        settings |= {name: values.ravel().tolist() for name, values in window.items()}
        needless = "auto_pad", "ceil_mode", "dilations" * bool((window["dilations"] == 1).all())
        settings = {name: value for name, value in settings.items() if name not in needless}
        if op.node.op_type == "Conv":
            weights = op.constant(1).reshape(*op.constant(1).shape[:2], *window["kernel_shape"])
            bias = op.constant(2) if any(op.node.input[2:]) else np.zeros(len(weights))
            result = self.convolution(op, x, weights, bias, shape=shape, **settings)
        else:
            inputs = [self.write(x)]
            pooled = self.emit_for(op, op.node.op_type, inputs, shape=shape, **settings)
            result = View.of(pooled, shape, is_map=True)
        return result.reshaped(op.output_shape)

    def _takes_zeros(self, op: Op, x: View, own: np.ndarray) -> bool:
        """Whether the zeros of a Pad do what more of the op's own padding would."""
        if op.node.op_type == "MaxPool":
            return self.is_never_negative(x)
        return op.node.op_type == "Conv" or not own.any()

    def _linear(self, op: Op, x: View, *others: View) -> View | None:
        if others or op.node.input[0] != op.inputs[0] or op.attribute("transA"):
            return None
        weights = op.attribute("alpha", 1.0) * op.constant(1).astype(np.float64)
        if weights.ndim > 2:
            return None
        weights = np.atleast_2d(weights if op.attribute("transB") else weights.T)
        bias = op.attribute("beta", 1.0) * op.constant(2) if any(op.node.input[2:]) else 0
        bias = np.broadcast_to(bias, (1, len(weights))).ravel()
        x = self._unpadded(x)
        rows = x.places.reshape(-1, weights.shape[1])
        if len(rows) == 1:
            return self.linear(op, x, weights, bias).reshaped(op.output_shape)
        # On the channels of each of a map's pixels, it is a convolution.
        pixels = replace(x, places=View.of(x.base, x.shape).places)
        by_pixel = np.moveaxis(pixels.places, 1, -1).reshape(-1, x.shape[1])
        if not (x.is_map and np.array_equal(rows, by_pixel) and by_channel(x.scale, x.bias)):
            return None
        ones, shape = [1] * (len(x.shape) - 2), [1, len(weights), *x.shape[2:]]
        kernels = weights.reshape(*weights.shape, *ones)
        result = self.convolution(op, pixels, kernels, bias, shape=shape, kernel_shape=ones)
        return replace(result, places=np.moveaxis(result.places, 1, -1).reshape(op.output_shape))
