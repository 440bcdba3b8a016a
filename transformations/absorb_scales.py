"""Carries scales and biases forward, through forks and joins, into the next thresholds."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from qonnx.core.datatype import DataType
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.transformation.batchnorm_to_affine import BatchNormToAffine

from finn_lutmu.graph.affine import scale_and_bias
from finn_lutmu.graph.layers import source_name
from finn_lutmu.graph.ops import class_of, describe, is_a
from finn_lutmu.graph.ops.base import Op
from finn_lutmu.graph.ops.elementwise import Arithmetic
from finn_lutmu.graph.ops.quantisers import FARTHEST, MultiThreshold, farthest_beside
from finn_lutmu.graph.ops.standard import AveragePool, Convolution, MaxPool, Mean, PlainProduct
from finn_lutmu.graph.ops.structural import Concat, Resize
from finn_lutmu.graph.rewriter import integer_type
from finn_lutmu.graph.sweep import IN_FINN, Sweep, to_channels_first, to_channels_last
from finn_lutmu.util.errors import LutmuError


@dataclass(frozen=True)
class _Scaled:
    """A tensor of the old graph, as `scale * raw + bias` with `raw` in the new one."""

    raw: str
    integer: bool = False  # raw holds integers
    scale: np.ndarray = field(default_factory=lambda: np.ones(()))
    bias: np.ndarray = field(default_factory=lambda: np.zeros(()))
    weights: str | None = None  # of the layer that made raw, while nothing else reads raw

    @property
    def uniform(self) -> bool:
        return self.scale.size == self.bias.size == 1


def _simplest(values: np.ndarray) -> np.ndarray:
    values = np.asarray(values, np.float64)
    return np.asarray(values.flat[0]) if (values == values.flat[0]).all() else values


def _unequal_scales(op: Op, verb: str, *scales: np.ndarray) -> LutmuError:
    left, right = (f"{s.item():.6g}" if s.size == 1 else "one for each channel" for s in scales)
    return LutmuError(
        f"layer {source_name(op.node)} {verb} branches with unequal scales ({left} and {right}), "
        "so no layer after it can run on integers. End the branches in one shared activation "
        "quantiser, and export the model again."
    )


def _feeds_a_layer(op: Op) -> bool:
    reached = set(op.outputs)
    for node in op.model.graph.node:
        if reached.intersection(node.input):
            if is_a(node, Convolution, PlainProduct):
                return True
            reached.update(node.output)
    return False


def _lowest_level(op: Op) -> int:
    """A signed quantiser is a count and then an Add. The hardware wants the Add inside."""
    is_count = (op.attribute("out_scale", 1), op.attribute("out_bias", 0)) == (1, 0)
    if not (is_count and len(op.readers) == 1 and op.readers[0].op_type == "Add"):
        return 0
    _, offset = scale_and_bias(describe(op.model, op.readers[0])) or (1, np.zeros(()))
    return min(0, int(offset.item())) if offset.size == 1 and offset.item() % 1 == 0 else 0


class AbsorbScales(Sweep[_Scaled]):
    """Leave only integer ops between the thresholds of a graph that has been through
    step_qonnx_to_finn. Results stay the same, up to the rounding of the float ops removed.

    A scale that cannot pass an op stays before it, as a Mul and an Add. At a join of two branches
    with unequal scales that is an error, as no layer after it could run on integers.
    """

    def apply(self, model: ModelWrapper) -> tuple[ModelWrapper, bool]:
        return super().apply(model.transform(BatchNormToAffine()))

    def rewrite(self, op: Op) -> _Scaled | None:
        rules: dict[Any, Callable[[Any, _Scaled], _Scaled | None]] = {
            Arithmetic: self._arithmetic,
            MultiThreshold: self._thresholds,
            Convolution: self._convolution,
            PlainProduct: self._product,
            MaxPool: self._max_pool,
            Resize: self._resize,
            Concat: self._concatenation,
            (AveragePool, Mean): self._global_average,
        }
        matching = (rule for kind, rule in rules.items() if isinstance(op, kind))
        rule = self._move if op.moves_values else next(matching, None)
        result = rule(op, self._value(op.source)) if rule else None
        return replace(result, weights=None) if result and len(op.readers) != 1 else result

    def write(self, value: _Scaled) -> str:
        name = value.raw
        if not np.allclose(value.scale, 1, rtol=0, atol=1e-6):
            name = self.with_constant("Mul", name, value.scale)
        return self.with_constant("Add", name, value.bias) if value.bias.any() else name

    def _value(self, tensor: str) -> _Scaled:
        integer = self.model.get_tensor_datatype(tensor).is_integer()
        return self.values.get(tensor) or _Scaled(tensor, integer)

    def _arithmetic(self, op: Arithmetic, x: _Scaled) -> _Scaled | None:
        if op.node.domain or op.input_shape != op.output_shape:
            return None
        if op.adds_streams:
            return self._join(op, x, self._value(op.inputs[1]))
        if not (line := scale_and_bias(op)):
            return None
        scale, bias = (_simplest(np.array(part, ndmin=len(op.input_shape))) for part in line)
        if any(part.size > 1 and part.size != part.shape[1] for part in (scale, bias)):
            return None  # it varies within a channel
        return replace(x, scale=_simplest(x.scale * scale), bias=_simplest(x.bias * scale + bias))

    def _join(self, op: Op, left: _Scaled, right: _Scaled) -> _Scaled | None:
        if np.allclose(left.scale, right.scale, rtol=1e-6, atol=0):
            raw, bias = self.emit_like(op, [left.raw, right.raw]), _simplest(left.bias + right.bias)
            return _Scaled(raw, left.integer and right.integer, left.scale, bias)
        if not _feeds_a_layer(op):
            return None
        raise _unequal_scales(op, "adds", left.scale, right.scale)

    def _thresholds(self, op: MultiThreshold, x: _Scaled) -> _Scaled | None:
        if not x.uniform and op.channel_axis != 1:
            return None
        raw, scale, bias = x.raw, x.scale.reshape(-1, 1), x.bias.reshape(-1, 1)
        if (scale < 0).any():  # thresholds only rise, so those channels change sign before them
            raw, scale = self._negate(x), np.abs(scale)
        limits = op.constant(1).astype(np.float32)
        distance = limits - bias
        if x.integer:  # float32 rounds a value up to the threshold from halfway to the float below
            distance -= (limits - np.nextafter(limits, -np.inf)).astype(np.float64) / 2
        with np.errstate(divide="ignore", invalid="ignore"):
            thresholds = np.where(
                scale > 0, distance / scale, np.where(distance > 0, np.inf, -np.inf)
            )
        far = FARTHEST if x.integer else farthest_beside(limits)
        thresholds = thresholds.clip(-far, far)
        if x.integer:  # rounded while still in float64
            thresholds = np.ceil(thresholds)
        lowest = _lowest_level(op)
        kind = integer_type(lowest, lowest + limits.shape[1])
        changes = {"out_bias": float(lowest), "out_dtype": kind.name} if lowest else {}
        output = self.emit_like(op, [raw, self.constant(thresholds)], **changes)
        integer = all(op.attribute(name, 0.0) % 1 == 0 for name in ("out_scale", "out_bias"))
        return _Scaled(output, integer, bias=np.asarray(-float(lowest)))

    def _negate(self, x: _Scaled) -> str:
        """The raw tensor, with another sign in the channels whose scale is negative."""
        signs = np.where(x.scale < 0, -1, 1)
        if x.weights is None:
            return self.with_constant("Mul", x.raw, signs, DataType["INT2"])
        weights = self.model.get_initializer(x.weights)
        # A convolution has its output channels first, and a MatMul last.
        weights = weights * (
            signs.reshape(-1, *[1] * (weights.ndim - 1)) if weights.ndim > 2 else signs.ravel()
        )
        self.model.set_initializer(x.weights, weights.astype(np.float32))
        kind = self.model.get_tensor_datatype(x.weights)
        if weights.max() > kind.max() or weights.min() < kind.min():
            self.model.set_tensor_datatype(x.weights, DataType[f"INT{kind.bitwidth() + 1}"])
        return x.raw

    def _layer(self, op: Op, x: _Scaled, bias: np.ndarray) -> _Scaled:
        kind = self.model.get_tensor_datatype(op.node.input[1])
        weights = self.constant(op.constant(1), kind)
        raw = self.emit_like(op, [x.raw, weights])
        return _Scaled(raw, x.integer and kind.is_integer(), x.scale, _simplest(bias), weights)

    def _convolution(self, op: Op, x: _Scaled) -> _Scaled | None:
        weights = self.model.get_initializer(op.node.input[1])
        padded = any(op.attribute("pads", [])) or "SAME" in op.attribute("auto_pad", "")
        if weights is None or len(op.node.input) > 2 or (padded and x.bias.any()):
            return None
        depthwise = op.attribute("group", 1) == len(weights) and weights.shape[1] == 1
        if not (x.uniform or depthwise):
            return None
        sums = weights.reshape(len(weights), -1).sum(axis=1, dtype=np.float64)
        return self._layer(op, x, x.bias * sums.reshape(1, -1, *[1] * (weights.ndim - 2)))

    def _product(self, op: Op, x: _Scaled) -> _Scaled | None:
        weights = self.model.get_initializer(op.node.input[1])
        if weights is None or not x.uniform or (x.bias.any() and len(op.output_shape) != 2):
            return None
        return self._layer(op, x, x.bias * weights.sum(axis=0, dtype=np.float64)[None])

    def _move(self, op: Op, x: _Scaled) -> _Scaled | None:
        return replace(x, raw=self.emit_on(op, x.raw), weights=None) if x.uniform else None

    def _resize(self, op: Op, x: _Scaled) -> _Scaled | None:
        if op.attribute("mode", "nearest") != "nearest" or op.input_shape[1] != op.output_shape[1]:
            return None
        return replace(x, raw=self.emit_on(op, x.raw), weights=None)

    def _concatenation(self, op: Op, x: _Scaled) -> _Scaled | None:
        """Unequal scales become one for each channel, which only thresholds can absorb."""
        shapes = [self.model.get_tensor_shape(name) for name in op.node.input]
        parts, rank = [self._value(name) for name in op.node.input], len(shapes[0])
        if op.attribute("axis") % rank != 1 or not all(part.integer for part in parts):
            return None

        def side_by_side(values: list[np.ndarray]) -> np.ndarray:
            sizes = [(1, shape[1], *[1] * (rank - 2)) for shape in shapes]
            return _simplest(np.concatenate(list(map(np.broadcast_to, values, sizes)), axis=1))

        scale = side_by_side([part.scale for part in parts])
        is_stuck = any(r.is_matrix_layer or r.moves_values for r in map(class_of, op.readers))
        if scale.size > 1 and is_stuck and _feeds_a_layer(op):
            raise _unequal_scales(op, "joins", scale.min(), scale.max())
        raw = self.emit_like(op, [part.raw for part in parts])
        return _Scaled(raw, True, scale, side_by_side([part.bias for part in parts]))

    def _max_pool(self, op: Op, x: _Scaled) -> _Scaled | None:
        if (x.scale < 0).any():
            if x.weights is None:
                return None
            self._negate(x)
        return _Scaled(self.emit_on(op, x.raw), x.integer, np.abs(x.scale), x.bias)

    def _global_average(self, op: Op, x: _Scaled) -> _Scaled | None:
        """Becomes FINN's sum over the image, with the division left in the scale."""
        before, after = op.input_shape, op.output_shape
        if not (x.integer and len(before) == 4 and after in ([*before[:2], 1, 1], before[:2])):
            return None
        _, channels, *sides = before
        if op.attribute("kernel_shape", sides) != sides or any(op.attribute("pads", [])):
            return None
        sums = self.emit(
            "GlobalAccPool",
            [self.transpose(x.raw, to_channels_last())],
            [1, 1, 1, channels],
            **IN_FINN,
            NumChannels=channels,
            PE=1,
            inputDataType="INT32",  # datatype inference narrows it
            numInputVectors=[1, *sides],
        )
        raw, scale, bias = self.transpose(sums, to_channels_first()), x.scale, x.bias
        if len(after) == 2:
            raw = self.flatten(raw)
            scale, bias = (_simplest(part.reshape(1, -1)) for part in (scale, bias))
        return _Scaled(raw, True, scale / np.prod(sides), bias)
