"""Turns quantisers into thresholds, and quantised weights into integers with a scale."""

import numpy as np
import torch
from qonnx.core.modelwrapper import ModelWrapper
from torch import Tensor

from finn_lutmu.graph.constants import fold_constants
from finn_lutmu.graph.layers import source_name
from finn_lutmu.graph.ops.base import Op
from finn_lutmu.graph.ops.elementwise import Arithmetic, Curve
from finn_lutmu.graph.ops.quantisers import (
    FARTHEST,
    FARTHEST_INPUT,
    Dequantise,
    MultiThreshold,
    Quantiser,
    SignQuantiser,
    Truncation,
    quantiser_parts,
)
from finn_lutmu.graph.ops.standard import Convolution, FloatLayer, MaxPool
from finn_lutmu.graph.ops.structural import Reshape, Resize
from finn_lutmu.graph.rewriter import QONNX_DOMAIN, integer_type
from finn_lutmu.graph.sweep import Sweep
from finn_lutmu.util.errors import LutmuError


def _in_order(bits: np.ndarray) -> np.ndarray:
    """Between the bits of float32 values and integers of the same order, either way."""
    return np.where(bits < 0, -(2**31) - bits, bits)


class _Staircase:
    """A quantiser with the elementwise ops before it, as one monotonic function of their input.

    `signs` is -1 for each channel in which it falls. Thresholds are for the input times that.
    """

    def __init__(self, ops: list[Op], quantiser: Quantiser, rank: int, of_input: bool) -> None:
        self._ops, self.step, self.signs = ops, quantiser.step, torch.ones(())
        ends, far_ends = (
            [self._levels(torch.full((1,) * rank, end)) for end in (-reach, reach)]
            for reach in (FARTHEST, FARTHEST_INPUT)
        )
        self._reach = FARTHEST
        if of_input and not all(map(torch.equal, ends, far_ends)):
            ends, self._reach = far_ends, FARTHEST_INPUT
        self.shape = ends[0].shape  # 1 on each axis along which nothing varies
        self.is_integer = all(
            torch.allclose(end, end.round(), rtol=1e-6, atol=1e-3) for end in ends
        )
        self.lowest, self.highest = (int(end.round()) for end in torch.stack(ends).aminmax())
        self.signs = torch.where(ends[0] > ends[1], -1.0, 1.0)

    def _levels(self, x: Tensor) -> Tensor:
        x = x * self.signs
        for op in self._ops:
            x = op.run(x)
        return x / self.step

    def thresholds(self, levels: np.ndarray) -> np.ndarray:
        """(channels, levels): the least input that reaches each, found by bisection."""
        wanted = levels.reshape(-1, *[1] * (len(self.shape) - 1))
        limit = int(np.float32(self._reach).view(np.int32))
        low, high = (np.full((len(levels), *self.shape[1:]), end) for end in (-limit, limit))
        for _ in range(33):
            middle = (low + high) // 2
            x = torch.from_numpy(_in_order(middle).astype(np.int32).view(np.float32))
            reached = self._levels(x).numpy() > wanted - 0.5
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        values = _in_order(high).astype(np.int32).view(np.float32)
        # Hardware may flush the smallest floats to zero, and no model means to tell them from it.
        tiny = np.abs(values) < 1e-30
        return np.where(tiny, np.float32(1e-30) * (values > 0), values).reshape(len(levels), -1).T


def _is_by_channel(op: Arithmetic) -> bool:
    """Whether it has one stream, and a constant that varies along one of its axes at most."""
    if op.node.domain or len(op.inputs) > 1 or op.input_shape != op.output_shape:
        return False
    return sum(size > 1 for size in op.operand.shape) <= 1


def _keeps_order(op: Op) -> bool:
    """Whether thresholds, which have one row for each channel, can absorb this op."""
    return op.keeps_order and (not isinstance(op, Arithmetic) or _is_by_channel(op))


def _may_fall(op: Op) -> bool:
    """Whether it is a scale for each channel of which some are not positive."""
    if not isinstance(op, Arithmetic) or op.operation != "Mul":
        return False
    return _is_by_channel(op) and not op.keeps_order


def _is_absorbed(op: Op) -> bool:
    return _keeps_order(op) or _may_fall(op)


def _pooled_first(chain: list[Op]) -> list[Op]:
    """The max pools ahead of an op that may fall. Thresholds cannot move before those."""
    last = max((place for place, op in enumerate(chain) if _may_fall(op)), default=0)
    return [op for op in chain[:last] if isinstance(op, MaxPool)]


def _varies(op: Op) -> bool:
    places = (p for p, name in enumerate(op.node.input) if name and name not in op.inputs)
    return any(op.constant(place).size > 1 for place in places)


class ConvertQuantisers(Sweep[str]):
    """Bring a QONNX or QCDQ model to the form that FINN's step_qonnx_to_finn gives.

    Each threshold is the least float32 that the model's own ops round up. So ties fall as they do
    in the model, and a zero point or a monotonic activation before the quantiser costs nothing.
    """

    def __init__(self, most_bits: int = 8) -> None:
        super().__init__()
        self._most_bits = most_bits

    def apply(self, model: ModelWrapper) -> tuple[ModelWrapper, bool]:
        model, self._weights = fold_constants(model)
        self._producers, self._after_a_layer = dict[str, Op](), set[str]()
        return super().apply(model)

    def rewrite(self, op: Op) -> str | None:
        self._producers |= dict.fromkeys(op.outputs, op)
        if isinstance(op, FloatLayer) or self._after_a_layer.intersection(op.inputs):
            self._after_a_layer.update(op.outputs)
        if isinstance(op, Quantiser) and not isinstance(op, MultiThreshold):
            return self._activation(op)
        return self._layer(op) if isinstance(op, FloatLayer) else None

    def _layer(self, op: Op) -> str | None:
        node = op.node
        if node.input[1] not in self._weights or op.attribute("transA") or len(op.inputs) > 1:
            return None
        step, datatype = self._weights[node.input[1]]
        levels = np.rint(op.constant(1) / step)
        if op.attribute("transB"):
            levels, step = levels.T, step.T
        convolves = isinstance(op, Convolution)
        by_output = step.reshape(len(step), -1) if convolves else step.T
        if by_output.ndim != 2 or (by_output != by_output[:, :1]).any():
            return None
        along_outputs = (1, -1, *[1] * (levels.ndim - 2)) if convolves else (1, -1)
        inputs = [self.as_it_was(node.input[0]), self.constant(levels, datatype)]
        if convolves:
            sums = self.emit_like(op, inputs, kernel_shape=list(levels.shape[2:]))
        else:
            sums = self.emit_for(op, "MatMul", inputs)
        steps = op.attribute("alpha", 1.0) * by_output[:, 0]
        result = self._scaled(sums, steps.reshape(along_outputs))
        if not any(node.input[2:]):
            return result
        bias = op.attribute("beta", 1.0) * op.constant(2)
        return self.with_constant("Add", result, bias.reshape(along_outputs))

    def _scaled(self, tensor: str, step: np.ndarray) -> str:
        if (step == step.flat[0]).all():
            step = step.ravel()[:1]
        return tensor if (step == 1).all() else self.with_constant("Mul", tensor, step)

    def _absorbed(self, parts: list[Op]) -> list[Op]:
        """The ops before a quantiser that its thresholds absorb, or move ahead of.

        Scales and biases after a layer are left to AbsorbScales, which knows the sums are integers.
        """
        chain: list[Op] = []
        count, uniform = 0, not any(map(_varies, parts))
        while op := self._producers.get((chain or parts)[0].inputs[0]):
            inner = op.outputs[0] in self._after_a_layer
            if _pooled_first(chain) and not (_keeps_order(op) or isinstance(op, MaxPool)):
                break
            if _keeps_order(op) or (inner and _may_fall(op)):
                uniform &= not _varies(op)
                worthwhile = isinstance(op, Curve) or not inner
            elif isinstance(op, Reshape) and inner and uniform:
                worthwhile = True
            elif isinstance(op, MaxPool) or (isinstance(op, Resize) and op.differentiable):
                worthwhile = False
            else:
                break
            chain.insert(0, op)
            count = len(chain) if worthwhile else count
        return chain[len(chain) - count :]

    def _activation(self, quantiser: Quantiser) -> str | None:
        rounding = quantiser.attribute("rounding_mode", "").upper()
        if isinstance(quantiser, Truncation) and rounding == "FLOOR":
            return None  # FINN has a pool that ends so
        if (parts := quantiser_parts(quantiser, self._producers.get)) is None:
            return None
        chain = self._absorbed(parts)
        source = (chain or parts)[0].inputs[0]
        shape = self.model.get_tensor_shape(source)
        ops, of_input = [*filter(_is_absorbed, chain), *parts], source not in self._after_a_layer
        stairs = _Staircase(ops, quantiser, len(shape), of_input)
        varying = [axis for axis, size in enumerate(stairs.shape) if size > 1]
        by_channel = varying in ([], [1]) or (varying == [2] and len(shape) == 3)
        if stairs.lowest == stairs.highest:
            raise LutmuError(
                f"layer {source_name(quantiser.node)} gives the same value for every input. "
                "Brevitas exports a QuantReLU of 1 bit so. Give it 2 bits, or use "
                "a bipolar QuantIdentity."
            )
        if not (stairs.is_integer and by_channel):
            return None
        if stairs.highest - stairs.lowest >= 2**self._most_bits:
            return self._wide_activation(quantiser)

        bipolar = isinstance(quantiser, SignQuantiser) or (
            len(quantiser.node.input) == 4 and quantiser.constant(3) == 1 and stairs.lowest == -1
        )
        lowest = min(0, stairs.lowest)
        levels = np.array([1]) if bipolar else np.arange(lowest, stairs.highest) + 1
        layouts = {2: "NC", 3: "NWC" if varying == [2] else "NCW", 4: "NCHW"}
        result, pools = self.as_it_was(source), _pooled_first(chain)
        for pool in pools:
            result = self.emit_on(pool, result)
        thresholds = self.constant(stairs.thresholds(levels))
        result = self.emit_for(
            quantiser,
            "MultiThreshold",
            [self._scaled(result, stairs.signs.numpy()), thresholds],
            shape=self.model.get_tensor_shape(result),
            domain=QONNX_DOMAIN,
            data_layout=layouts.get(len(shape), ""),
            out_scale=2.0 if bipolar else 1.0,
            out_bias=float(lowest),
            out_dtype="BIPOLAR" if bipolar else integer_type(lowest, stairs.highest).name,
        )
        for move in (op for op in chain if not (_is_absorbed(op) or op in pools)):
            result = self.emit_on(move, result)
        return self._scaled(result, stairs.step.numpy())

    def _wide_activation(self, quantiser: Quantiser) -> str | None:
        """Too many levels for thresholds. The host can round, if it outputs integers."""
        if isinstance(quantiser, Dequantise | Truncation) or quantiser.constant(2).any():
            return None
        step = quantiser.step.numpy()
        scaled = self.with_constant("Div", self.as_it_was(quantiser.source), step)
        inputs = [scaled, self.constant(np.ones(())), *quantiser.node.input[2:]]
        return self._scaled(self.emit_like(quantiser, inputs), step)
