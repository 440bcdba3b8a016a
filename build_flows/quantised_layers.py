"""The Brevitas layers that the ResNets are made of: 4 bits, and 8 for the input."""

from typing import Any, NamedTuple

import torch
from brevitas.inject.enum import StatsOp
from brevitas.nn import QuantConv2d, QuantIdentity, QuantLinear, QuantReLU
from brevitas.quant import (
    Int8ActPerTensorFloat,
    Int8WeightPerChannelFloat,
    Int8WeightPerTensorFloat,
    Uint8ActPerTensorFloat,
    Uint8ActPerTensorFloatMaxInit,
)
from torch import Tensor, nn
from torch.nn import functional

from finn_lutmu.kernels.byte_convolution import Geometry, convolve_bytes
from finn_lutmu.kernels.byte_gradients import SAMPLING_VARIANCE
from finn_lutmu.training.rounding import round_activations, round_filters
from finn_lutmu.training.staircase import Stairs, count_levels

BITS = 4
# Each scale starts from the first batches and is learnt from there. With 16 levels, clipping the
# rarest values is worth it.
_ACTIVATION = {"collect_stats_steps": 8, "high_percentile_q": 99.8}


def pixels() -> nn.Module:
    """Takes values from 0 to 1 back to the 8-bit pixels that they came from."""
    return QuantIdentity(Uint8ActPerTensorFloatMaxInit, max_val=1.0, scaling_impl_type="const")


class _Unnormalised(NamedTuple):
    """What a batch normalisation hands on in training, for the quantiser to do both in one pass."""

    x: Tensor
    norm: nn.BatchNorm2d


class _Normalisation(nn.BatchNorm2d):
    def forward(self, x: Tensor) -> Any:
        return _Unnormalised(x, self) if self.training else super().forward(x)


class _FastInTraining(nn.Module):
    """Brevitas's values and gradients in a fraction of its passes over the tensor."""

    act_quant: Any
    levels: tuple[int, int]

    def _by_brevitas(self, x: Tensor, pool: int) -> Tensor:
        x = super().forward(x)
        return functional.max_pool2d(x, pool) if pool > 1 else x

    def _learnt_step(self, device: torch.device) -> Tensor | None:
        """None while Brevitas still gathers the statistics that the step starts from."""
        quantiser = self.act_quant.fused_activation_quant_proxy.tensor_quant
        if quantiser.scaling_impl.counter <= quantiser.scaling_impl.collect_stats_steps:
            return None
        return quantiser(torch.zeros(1, device=device))[1]

    def forward(self, x: Tensor | _Unnormalised, pool: int = 1) -> Tensor:
        """With `pool`, squares of that side then give their maximum."""
        if isinstance(x, Tensor):
            is_plain = self.training and pool == 1 and x.is_cpu and x.dtype == torch.float32
            if not is_plain or (step := self._learnt_step(x.device)) is None:
                return self._by_brevitas(x, pool)
            return round_activations(x.movedim(1, -1), step, *self.levels).movedim(-1, 1)
        x, norm = x
        if (step := self._learnt_step(x.device)) is None:
            return self._by_brevitas(nn.BatchNorm2d.forward(norm, x), pool)
        lowest, highest = self.levels
        # A ReLU passes no gradient below 0, and a quantiser none beyond half a step from its ends.
        steps = highest - lowest
        stairs = Stairs(steps, 0 if lowest else 0.5, steps + 1, norm.eps, lowest)
        image, running = x.permute(0, 2, 3, 1).float(), [norm.running_mean, norm.running_var]
        gain, bias = norm.weight / step, norm.bias / step + 0.5 - lowest
        return count_levels(image, gain, bias, running, stairs, step, pool).permute(0, 3, 1, 2)


class _ReLU(_FastInTraining, QuantReLU):
    pass


class _Signed(_FastInTraining, QuantIdentity):
    levels = -(2 ** (BITS - 1)), 2 ** (BITS - 1) - 1


def normalisation(channels: int) -> nn.Module:
    """Batch normalisation. `relu()` or `signed()` must follow it."""
    return _Normalisation(channels)


def relu(bits: int = BITS) -> nn.Module:
    """Its call takes the side of a max pool as a second argument."""
    layer = _ReLU(Uint8ActPerTensorFloat, bit_width=bits, **_ACTIVATION)
    layer.levels = 0, 2**bits - 1
    return layer


def signed() -> nn.Module:
    return _Signed(Int8ActPerTensorFloat, bit_width=BITS, **_ACTIVATION)


class _Convolution(QuantConv2d):
    def __init__(self, inputs: int, outputs: int, kernel: int, stride: int, bits: int) -> None:
        # Scaled by their largest, nine in ten weights of -1, 0 and 1 would be 0.
        by_mean = bits == 2
        super().__init__(
            *(inputs, outputs, kernel, stride, kernel // 2),
            bias=False,
            weight_quant=Int8WeightPerChannelFloat,
            weight_bit_width=bits,
            weight_scaling_stats_op=StatsOp.AVE if by_mean else StatsOp.MAX,
        )
        self._rounding = 2 ** (bits - 1) - 1, by_mean

    def forward(self, x: Tensor) -> Tensor:
        if torch.jit.is_tracing() or not x.is_cpu:
            return super().forward(x)
        weights, steps = round_filters(self.weight, *self._rounding)
        image, filters = x.permute(0, 2, 3, 1), weights.permute(2, 3, 1, 0)
        geometry = Geometry(self.stride, self.dilation, self.padding)
        sums = convolve_bytes(image, filters, geometry, steps, SAMPLING_VARIANCE)
        if sums is None:
            return functional.conv2d(x, weights, **geometry._asdict())
        return sums.permute(0, 3, 1, 2)


def convolution(
    inputs: int, outputs: int, kernel: int, stride: int = 1, bits: int = BITS
) -> nn.Module:
    return _Convolution(inputs, outputs, kernel, stride, bits)


def linear(inputs: int, outputs: int) -> nn.Module:
    return QuantLinear(
        inputs, outputs, weight_quant=Int8WeightPerTensorFloat, weight_bit_width=BITS
    )
