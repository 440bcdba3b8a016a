"""The Brevitas layers that the ResNets are made of: 4 bits, and 8 for the input."""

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


def relu() -> nn.Module:
    return QuantReLU(Uint8ActPerTensorFloat, **_ACTIVATION)


def signed() -> nn.Module:
    return QuantIdentity(Int8ActPerTensorFloat, **_ACTIVATION)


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
