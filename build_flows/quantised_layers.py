"""The Brevitas layers that the ResNets are made of: 4 bits, and 8 for the input."""

from brevitas.nn import QuantConv2d, QuantIdentity, QuantLinear, QuantReLU
from brevitas.quant import (
    Int8ActPerTensorFloat,
    Int8WeightPerChannelFloat,
    Int8WeightPerTensorFloat,
    Uint8ActPerTensorFloat,
    Uint8ActPerTensorFloatMaxInit,
)
from torch import nn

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


def convolution(inputs: int, outputs: int, kernel: int, stride: int = 1) -> nn.Module:
    return QuantConv2d(
        *(inputs, outputs, kernel, stride, kernel // 2),
        bias=False,
        weight_quant=Int8WeightPerChannelFloat,
        weight_bit_width=BITS,
    )


def linear(inputs: int, outputs: int) -> nn.Module:
    return QuantLinear(
        inputs, outputs, weight_quant=Int8WeightPerTensorFloat, weight_bit_width=BITS
    )
