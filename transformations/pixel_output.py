"""Puts a filter's last add of its input into the hardware, so that pixels come out."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import onnx
import torch
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.transformation.base import Transformation

from finn_lutmu.finn_compat import OP_DOMAIN
from finn_lutmu.graph.affine import Affine
from finn_lutmu.graph.batches import BatchGraph, sample_shape
from finn_lutmu.graph.ops.base import Op, to_tensor
from finn_lutmu.graph.ops.elementwise import Arithmetic
from finn_lutmu.graph.ops.structural import Fork
from finn_lutmu.graph.rewriter import integer_type
from finn_lutmu.graph.sweep import IN_FINN, Emitter
from finn_lutmu.graph.windows import unfolded
from finn_lutmu.tasks.input_port import InputPort

_MOST_BITS = 12  # of a pixel. The rounding takes two thresholds for each of its values
_ROUNDING = 1e-3  # in pixel values: what float32 may change


class _NoFilter(Exception):
    """The join does not add a correction for each pixel to the port's own values."""


class PixelOutput(Transformation):
    """Where a network with an integer port ends in `input + correction`, have the hardware round
    the correction to the port's steps, add it, and clip the sum to the port's range.

    The output keeps its units. Apply it after training, which needs the sum unrounded.
    """

    def apply(self, model: ModelWrapper) -> tuple[ModelWrapper, bool]:
        if (port := InputPort.of(model)) is None or port.datatype.bitwidth() > _MOST_BITS:
            return model, False
        graph = BatchGraph(model)
        leading = graph.ops_for(op.outputs[0] for op in graph.ops if op.is_matrix_layer)
        for op in (op for op in graph.ops if op not in leading and isinstance(op, Arithmetic)):
            in_floats = not model.get_tensor_datatype(op.outputs[0]).is_integer()
            if len(op.inputs) == 2 and op.operation in ("Add", "Sub") and in_floats:
                with suppress(_NoFilter):
                    return _Filter(graph, port, op).rewritten(), False
        return model, False


def _traced_back(graph: BatchGraph, tensor: str) -> tuple[str, list[Op], Affine]:
    """The tensor of which this one is a scaled and moved copy, and the ops between the two."""
    shape_of, path = graph.model.get_tensor_shape, list[Op]()
    while (op := graph.producer(tensor)) and op.inputs:
        if not (isinstance(op, Fork) or Affine.identity(shape_of(op.inputs[0])).through(op)):
            break
        tensor, path = op.inputs[0], [op, *path]
    value = Affine.identity(shape_of(tensor))
    for op in path:
        value = value.through(op) or value
    return tensor, path, value


def _in_finn(op_type: str, role: str) -> dict[str, Any]:
    names = dict.fromkeys(("name", "lutmu_origin"), f"{op_type}_{role}")
    return {"op_type": op_type, **names, **IN_FINN, "PE": 1}


class _Filter(Emitter):
    """Arrays hold a value for each channel, and describe `join`'s sum in the hardware's layout."""

    def __init__(self, graph: BatchGraph, port: InputPort, join: Arithmetic) -> None:
        self._graph, self._kind, self._join = graph, port.datatype, join
        self.start(model := graph.model)
        self._first = next(op for op in graph.ops if op.node.domain.startswith(OP_DOMAIN))
        origin, _, entry = _traced_back(graph, self._first.inputs[0])
        sides = [_traced_back(graph, name) for name in join.inputs]
        signs = [1, -1 if join.is_inverse else 1]
        if sides[0][0] != graph.input:
            sides, signs = sides[::-1], signs[::-1]
        (source, self._shortcut, pixels), (self._sums, self._path, sums) = sides
        self._shape = model.get_tensor_shape(self._sums)
        if not (
            source == origin == graph.input != self._sums
            and model.get_tensor_datatype(self._sums).is_integer()
            and model.find_producer(self._sums).domain.startswith(OP_DOMAIN)
            and list(entry.order.shape) == self._shape
            and np.array_equal(pixels.order, entry.order.ravel()[sums.order])
        ):
            raise _NoFilter
        self._order = sums.order
        self._scale, self._bias = (self._by_channel(signs[0] * v[entry.order]) for v in pixels[1:])
        self._gain, self._offset = (self._by_channel(signs[1] * v) / self._scale for v in sums[1:])
        mean, deviation = (
            self._by_channel(np.broadcast_to(values, sample_shape(model)).ravel()[entry.order])
            for values in port.scaling.per_channel(sample_shape(model))
        )
        self._units = [(1 / port.scaling.divisor / deviation, -mean / deviation), (1.0, 0.0)]

    def _by_channel(self, values: np.ndarray) -> np.ndarray:
        rows = values.reshape(-1, self._shape[-1]).astype(np.float64)
        if not np.allclose(rows, rows[0], rtol=1e-6, atol=0):
            raise _NoFilter
        return rows[0]

    def _is_in_pixels(self, scale: np.ndarray, bias: np.ndarray) -> bool:
        """Whether these give the units of the model's input, or the stored integers themselves."""
        errors = (
            np.abs(scale - own) * self._kind.max() + np.abs(bias - b) for own, b in self._units
        )
        return any((error <= 100 * _ROUNDING * np.abs(scale)).all() for error in errors)

    def _idle_ending(self) -> tuple[list[Op], np.ndarray, np.ndarray]:
        """The ops from the join to the output, and the scale and bias that stand for them, if on
        every pixel value they do no more than that. A clip to 0 to 1 does no more, nor a rounding.
        """
        graph, ops, order = self._graph, list[Op]([self._join]), self._order
        unchanged = list(ops), self._scale, self._bias
        while len(readers := [op for op in graph.ops if ops[-1].outputs[0] in op.inputs]) == 1:
            (op,) = readers
            if op.moves_values:
                order = op.run(torch.from_numpy(order)).numpy()
            if len(op.inputs) > 1 or op.output_shape != [*order.shape]:
                return unchanged
            ops.append(op)
        if readers or any(op.outputs[0] in self._outputs for op in ops[:-1]):
            return unchanged
        low, count = self._kind.min(), self._kind.get_num_possible_values()
        rows = math.ceil(count / math.prod(self._shape[:-1])) * math.prod(self._shape[:-1])
        ramp = low + np.random.default_rng(0).permutation(rows)[:, None] % count
        given = (ramp * self._scale + self._bias).reshape(-1, order.size)[:, self._order[0]]
        known: Any = {self._join.outputs[0]: to_tensor(given)}
        (result,) = graph.trace(torch.empty(0), ops[-1].outputs, known=known)
        results = unfolded(result).flatten(1).numpy()[:, np.argsort(order.ravel())]
        results = results.reshape(rows, -1).astype(np.float64)
        scale = (results[ramp.argmax()] - results[ramp.argmin()]) / (count - 1)
        bias = results[ramp.argmin()] - low * scale
        is_idle = (np.abs(results - ramp * scale - bias) < _ROUNDING * np.abs(scale)).all()
        return (ops, scale, bias) if is_idle else unchanged

    @property
    def _outputs(self) -> list[str]:
        return [output.name for output in self.model.graph.output]

    def _emit(self, node: dict[str, Any], inputs: list[str], kind: Any, **attributes: Any) -> str:
        result = self.emit(inputs=inputs, shape=self._shape, **node, **attributes)
        self.model.set_tensor_datatype(result, kind)
        return result

    def _emit_thresholds(self, name: str, tensor: str, thresholds: np.ndarray, kind: Any) -> str:
        source, rows = self.model.get_tensor_datatype(tensor), np.atleast_2d(thresholds)
        rows = rows.clip(max(source.min(), -(2**24)), min(source.max() + 1, 2**24))
        return self._emit(
            _in_finn("Thresholding", name),
            [tensor, self.constant(rows)],
            kind,
            NumChannels=self._shape[-1],
            numInputVectors=self._shape[:-1],
            numSteps=rows.shape[1],
            ActVal=int(kind.min()),
            inputDataType=source.name,
            weightDataType="FLOAT32",
            outputDataType=kind.name,
        )

    def _emit_arithmetic(self, operation: str, left: str, right: str, kind: Any) -> str:
        model = self.model
        sides = {
            f"{side}_{key}": value
            for side, name in (("lhs", left), ("rhs", right))
            for key, value in (
                ("dtype", model.get_tensor_datatype(name).name),
                ("shape", model.get_tensor_shape(name)),
                ("style", "input" if model.get_initializer(name) is None else "const"),
            )
        }
        node = _in_finn(f"Elementwise{operation}", "pixels")
        sides |= {"out_dtype": kind.name, "out_shape": self._shape}
        return self._emit(node, [left, right], kind, **sides)

    def _emit_on_host(self, op_type: str, pixels: str, values: np.ndarray) -> str:
        inputs, name = [pixels, self.constant(values)], f"{op_type}_pixels_to_model_units"
        return self.emit(op_type, inputs, self._shape, name=name)

    def _emit_fork(self) -> list[str]:
        model, outputs = self.model, []
        for _ in range(2):
            outputs.append(model.make_new_valueinfo_name())
            model.set_tensor_shape(outputs[-1], self._shape)
            model.set_tensor_datatype(outputs[-1], self._kind)
        fork = onnx.helper.make_node(
            **_in_finn("DuplicateStreams", "pixels"),
            inputs=[],
            outputs=outputs,
            NumChannels=self._shape[-1],
            numInputVectors=self._shape[:-1],
            NumOutputStreams=2,
            inputDataType=self._kind.name,
            outFIFODepths=[2, 2],
        )
        self.keep(fork, self._first.inputs[:1])
        return outputs

    def _emit_pixels(self, shortcut: str) -> str:
        sums, reach = self._sums, self._kind.get_num_possible_values()
        signs = np.where(self._gain < 0, -1, 1)
        if len(set(signs)) > 1:  # thresholds only rise
            negations = self.constant(signs, integer_type(-1, 1))
            sums = self._emit_arithmetic("Mul", sums, negations, integer_type(-(2**31), 0))
            signs = np.abs(signs)
        halves = np.arange(1 - reach, reach) - 0.5 - (signs * self._offset)[:, None]
        thresholds = np.ceil(halves / np.abs(self._gain).clip(1e-12)[:, None])
        steps = self._emit_thresholds("correction", sums, thresholds, integer_type(-reach, 0))
        operation, low = "Add" if signs[0] > 0 else "Sub", int(self._kind.min())
        total = self._emit_arithmetic(operation, shortcut, steps, integer_type(-2 * reach, 0))
        return self._emit_thresholds("clip", total, np.arange(low + 1, low + reach), self._kind)

    def rewritten(self) -> ModelWrapper:
        ending, scale, bias = self._idle_ending()
        if not (self._is_in_pixels(self._scale, self._bias) or self._is_in_pixels(scale, bias)):
            raise _NoFilter
        names: dict[str, str] = {}
        forks = [op for op in self._shortcut if isinstance(op, Fork)]
        read = {*self._join.inputs, *(op.inputs[0] for op in self._shortcut)}
        shortcut = next(name for name in forks[-1].outputs if name in read) if forks else ""
        for op in self._graph.ops:
            if op is self._first and not shortcut:
                entry, shortcut = self._emit_fork()
                self.keep(op.node, [entry, *op.node.input[1:]])
            elif op is ending[-1]:
                tensor = self._emit_pixels(shortcut)
                if not np.allclose(scale, 1, rtol=1e-6):
                    tensor = self._emit_on_host("Mul", tensor, scale)
                if (np.abs(bias) > _ROUNDING * np.abs(scale)).any():
                    tensor = self._emit_on_host("Add", tensor, bias)
                for move in (one for one in (*self._path, *ending) if one.moves_values):
                    tensor = self.emit_on(move, tensor)
                names[op.outputs[0]] = tensor
            else:
                self.keep(op.node, [names.get(name, name) for name in op.node.input])
        return self.finish([names.get(name, name) for name in self._outputs])
