"""The Brevitas layers that the ResNets are made of: 4 bits, and 8 for the input."""

from typing import Any

import torch
from brevitas.nn import QuantConv2d, QuantIdentity, QuantLinear, QuantReLU
from brevitas.quant import (
    Int8ActPerTensorFloat,
    Int8WeightPerChannelFloat,
    Int8WeightPerTensorFloat,
    Uint8ActPerTensorFloat,
    Uint8ActPerTensorFloatMaxInit,
)
from torch import Tensor, nn

BITS = 4
# Each scale starts from the first batches and is learnt from there. With 16 levels, clipping the
# rarest values is worth it.
_ACTIVATION = {"bit_width": BITS, "collect_stats_steps": 8, "high_percentile_q": 99.8}


def pixels() -> nn.Module:
    """Takes values from 0 to 1 back to the 8-bit pixels that they came from."""
    return QuantIdentity(Uint8ActPerTensorFloatMaxInit, max_val=1.0, scaling_impl_type="const")


class _Quantise(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, scale: Tensor, lowest: int, highest: int) -> Tensor:
        step = context.step = scale.item()
        y = (x / step).clamp_(lowest, highest).round_().mul_(step)
        context.save_for_backward(x, y)
        context.window = (lowest - 0.5) * step if lowest else 0, (highest + 0.5) * step
        return y

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        x, y = context.saved_tensors
        by_x = torch.ops.aten.hardtanh_backward(gradients[0], x, *context.window)
        by_scale = (gradients[0] * y).addcmul_(by_x, x, value=-1).sum().float() / context.step
        return by_x, by_scale, None, None


class _FastInTraining(nn.Module):
    """Brevitas's values and gradients in a third of its passes over the tensor."""

    act_quant: Any
    levels: tuple[int, int]

    def forward(self, x: Tensor) -> Tensor:
        quantiser = self.act_quant.fused_activation_quant_proxy.tensor_quant
        scaling = quantiser.scaling_impl
        if not self.training or scaling.counter <= scaling.collect_stats_steps:
            return super().forward(x)
        scale = quantiser(torch.zeros(1, device=x.device))[1]
        return _Quantise.apply(x, scale, *self.levels)


class _ReLU(_FastInTraining, QuantReLU):
    levels = 0, 2**BITS - 1


class _Signed(_FastInTraining, QuantIdentity):
    levels = -(2 ** (BITS - 1)), 2 ** (BITS - 1) - 1


def relu() -> nn.Module:
    return _ReLU(Uint8ActPerTensorFloat, **_ACTIVATION)


def signed() -> nn.Module:
    return _Signed(Int8ActPerTensorFloat, **_ACTIVATION)


class _Convolution(QuantConv2d):
    def forward(self, x: Tensor) -> Tensor:
        if not self.training or min(x.shape[2:]) >= self.kernel_size[0]:
            return super().forward(x)
        # In bfloat16, torch's CPU kernel gives garbage gradients to weights that see only padding.
        with torch.autocast(x.device.type, enabled=False):
            return super().forward(x.float())


def convolution(inputs: int, outputs: int, kernel: int, stride: int = 1) -> nn.Module:
    return _Convolution(
        *(inputs, outputs, kernel, stride, kernel // 2),
        bias=False,
        weight_quant=Int8WeightPerChannelFloat,
        weight_bit_width=BITS,
    )


def linear(inputs: int, outputs: int) -> nn.Module:
    return QuantLinear(
        inputs, outputs, weight_quant=Int8WeightPerTensorFloat, weight_bit_width=BITS
    )
