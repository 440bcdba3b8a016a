"""The activation quantisers of source models: QONNX's, ONNX's own, and FINN's thresholds."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from finn_lutmu.graph.ops.base import Op, describes, to_tensor
from finn_lutmu.maddness.kernels import count_thresholds

FARTHEST = 2.0**30  # a threshold out here is always or never reached
FARTHEST_INPUT = 2.0**100  # the same for features that pass FARTHEST, as Unix times do
_ROUNDINGS: dict[str, Callable[[Tensor], Tensor]] = {
    "ROUND": torch.round,
    "HALF_EVEN": torch.round,
    "CEIL": torch.ceil,
    "FLOOR": torch.floor,
    "DOWN": torch.trunc,
    "UP": lambda x: x.sign() * x.abs().ceil(),
    "HALF_UP": lambda x: x.sign() * (x.abs() + 0.5).floor(),
    "HALF_DOWN": lambda x: x.sign() * (x.abs() - 0.5).ceil(),
}


def farthest_beside(thresholds: np.ndarray) -> float:
    """Where a threshold lies that is never reached, by the inputs that these are for."""
    return FARTHEST if np.abs(thresholds).max() <= FARTHEST else FARTHEST_INPUT


class Quantiser(Op):
    """Its output is `step` times an integer."""

    @property
    def step(self) -> Tensor:
        return to_tensor(self.constant(1))


@describes("Quant", "IntQuant")
class IntegerQuantiser(Quantiser):
    how_to_fix = "Give it at most 8 bits, an integer zero point, and per-tensor or channel scales"
    elementwise = True

    def run(self, *streams: Tensor) -> Tensor:
        x, step, zero, width = self.operands(streams, 4)
        bits, signed, narrow = int(width), self.attribute("signed"), self.attribute("narrow", 0)
        levels = x / step + zero
        if bits == 1 and signed:
            levels = torch.where(levels >= 0, 1.0, -1.0)
        else:
            half = 2 ** (bits - 1)
            limits = (narrow - half, half - 1) if signed else (0, 2 * half - 1 - narrow)
            levels = _ROUNDINGS[self.attribute("rounding_mode", "ROUND").upper()](
                levels.clamp_(*limits)
            )
        return (levels - zero) * step


@describes("BipolarQuant")
class SignQuantiser(Quantiser):
    elementwise = True

    def run(self, *streams: Tensor) -> Tensor:
        x, step = self.operands(streams, 2)
        return torch.where(x >= 0, step, -step)


@describes("Trunc")
class Truncation(Quantiser):
    """Brevitas ends an average pool with it. qonnx runs each version of it on a batch as well."""

    @property
    def step(self) -> Tensor:
        return to_tensor(self.constant(4 if len(self.node.input) == 6 else 1))

    def run(self, x: Tensor) -> Tensor:
        constants = {name: self.model.get_initializer(name) for name in self.node.input[1:]}
        return to_tensor(self._alone({self.inputs[0]: x.numpy(), **constants})[0])


class _Linear(Op):
    def _along_axis(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The step and the zero point, shaped to broadcast."""
        _, step, zero = self.operands((x,), 3)
        zero = torch.zeros_like(step) if zero is None else zero
        shape = (-1, *[1] * (x.ndim - 1 - self.attribute("axis", 1) % x.ndim))
        return (step.view(shape), zero.view(shape)) if step.numel() > 1 else (step, zero)


@describes("QuantizeLinear")
class Quantise(_Linear):
    def run(self, x: Tensor) -> Tensor:
        step, zero = self._along_axis(x)
        limits = np.iinfo(self._container(self.outputs[0]))
        return ((x / step).round() + zero).clamp(limits.min, limits.max)


@describes("DequantizeLinear")
class Dequantise(_Linear, Quantiser):
    @property
    def step(self) -> Tensor:
        return self._along_axis(torch.empty(self.input_shape))[0]

    def run(self, x: Tensor) -> Tensor:
        step, zero = self._along_axis(x)
        return (x - zero) * step


def quantiser_parts(last: Op, producer: Callable[[str], Op | None]) -> list[Op] | None:
    """The nodes of the quantiser that ends here, or None if they make no plain one.

    In QCDQ, one quantiser is a QuantizeLinear, perhaps a Clip, and a DequantizeLinear.
    """
    parts = [last]
    while isinstance(last, Dequantise) and not isinstance(parts[0], Quantise):
        before = producer(parts[0].inputs[0])
        if before is None or before.node.op_type not in ("Clip", "QuantizeLinear"):
            return None
        parts.insert(0, before)
    return parts if all(len(part.inputs) == 1 for part in parts) else None


@describes("MultiThreshold")
class MultiThreshold(Quantiser):
    fits_hardware = lifts_to_images = True

    @property
    def step(self) -> Tensor:
        return torch.ones(())

    @property
    def channel_axis(self) -> int:
        rank = len(self.input_shape)
        return (self.attribute("data_layout") or ("NWC" if rank == 3 else "NC")).index("C")

    @cached_property
    def _by_step(self) -> np.ndarray:
        return self.constant(1).T.astype(np.float32)

    def run(self, x: Tensor) -> Tensor:
        last = x.detach().movedim(self.channel_axis, -1)
        rows = last.reshape(-1, last.shape[-1]).contiguous().numpy()
        by_step = np.broadcast_to(self._by_step, (len(self._by_step), rows.shape[1])).copy()
        counts = torch.from_numpy(count_thresholds(rows, by_step)).view(last.shape)
        levels = counts * self.attribute("out_scale", 1.0) + self.attribute("out_bias", 0.0)
        return levels.movedim(-1, self.channel_axis)
