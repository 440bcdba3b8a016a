"""A 4-bit perceptron for MNIST of any depth: the quickest network to try things on."""

from functools import partial
from itertools import pairwise

from brevitas.nn import QuantIdentity, QuantLinear
from brevitas.quant import Uint8ActPerTensorFloatMaxInit
from torch import nn

from finn_lutmu.build import Target
from finn_lutmu.build_flows import quantised_layers as layers
from finn_lutmu.build_flows.flow import Flow, FlowOptions, Setup
from finn_lutmu.config import LutmuConfig
from finn_lutmu.training.loop import Recipe

_PIXELS, _WIDTH, _EPOCHS = 784, 64, 8


def _pixels() -> nn.Module:
    fixed = {"max_val": 1.0, "scaling_impl_type": "const"}
    return QuantIdentity(Uint8ActPerTensorFloatMaxInit, bit_width=layers.BITS, **fixed)


def _linear(inputs: int, outputs: int) -> nn.Module:
    return QuantLinear(inputs, outputs, bias=False, weight_bit_width=layers.BITS)


def _setup(depth: int, options: FlowOptions) -> Setup:
    widths = [_PIXELS, *[options.width or _WIDTH] * (depth - 1)]

    def network(classes: int) -> nn.Module:
        modules = [_pixels()]
        for inputs, outputs in pairwise(widths):
            modules += [_linear(inputs, outputs), nn.BatchNorm1d(outputs), layers.relu()]
        return nn.Sequential(*modules, _linear(widths[-1], classes))

    recipe = Recipe(options.epochs_for_base(_EPOCHS), batch_size=128, learning_rate=0.01)
    return Setup(network, (_PIXELS,), recipe, LutmuConfig(layers="all"))


def perceptron_flow(depth: int) -> Flow:
    """`depth` counts the matrix layers."""
    return Flow(f"perceptron{depth}", Target(), partial(_setup, depth))
