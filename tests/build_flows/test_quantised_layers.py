import copy

import pytest
import torch
from brevitas.nn import QuantConv2d
from torch import nn
from torch.nn import functional

from finn_lutmu.build_flows import quantised_layers as layers


@pytest.mark.parametrize("pool", [1, 2])
@pytest.mark.parametrize("make", [layers.relu, layers.signed])
def test_the_fast_quantiser_gives_brevitass_values_and_gradients(make, pool):
    torch.manual_seed(0)
    layer, norm = make(), layers.normalisation(8)
    for _ in range(10):  # past the steps that gather statistics
        layer(norm(torch.randn(4, 8, 6, 6)))
    plain = copy.deepcopy(norm)
    x = (2 * torch.randn(4, 8, 6, 6)).requires_grad_()
    fast = layer(norm(x), pool)
    normalised = nn.BatchNorm2d.forward(plain, x)
    # Pooled first, the gradient goes to the largest value and not to the first of its level.
    slow = layer(functional.max_pool2d(normalised, pool))
    gradient = torch.randn(fast.shape)
    results = [
        [y, *torch.autograd.grad(y, [x, *layer.parameters(), *own.parameters()], gradient)]
        for y, own in ((fast, norm), (slow, plain))
    ]
    for ours, brevitas in zip(*results, strict=True):
        assert torch.allclose(ours, brevitas, atol=1e-4)


@pytest.mark.parametrize("shape", [(4, 8), (4, 8, 6), (4, 8, 6, 6)])
@pytest.mark.parametrize("make", [layers.relu, layers.signed])
def test_so_does_the_one_with_no_normalisation_before_it(make, shape):
    torch.manual_seed(0)
    layer = make()
    for _ in range(10):
        layer(torch.randn(shape))
    # Sums of two quantised values are often exactly 0, where a ReLU passes no gradient.
    x = (torch.randint(-9, 10, shape) / 2).requires_grad_()
    gradient = torch.randn(x.shape)
    results = [
        [y, *torch.autograd.grad(y, [x, *layer.parameters()], gradient)]
        for y in (layer.train()(x), layer.eval()(x))  # in evaluation, Brevitas does the work
    ]
    for ours, brevitas in zip(*results, strict=True):
        assert torch.allclose(ours, brevitas, atol=1e-4)


@pytest.mark.parametrize("bits", [2, 3, 4, 8])
def test_a_convolution_gives_brevitass_values_and_gradients(bits):
    torch.manual_seed(0)
    convolution, x = layers.convolution(5, 6, 3, bits=bits), torch.randn(2, 5, 4, 4)
    convolution.weight.data[0] = 0
    gradient = torch.randn(2, 6, 4, 4)
    results = [
        [y, *torch.autograd.grad(y, convolution.weight, gradient)]
        for y in (convolution(x), QuantConv2d.forward(convolution, x))
    ]
    for ours, brevitas in zip(*results, strict=True):
        assert torch.allclose(ours, brevitas, atol=1e-4)


def test_two_bit_weights_use_all_three_values():
    torch.manual_seed(0)
    convolution = layers.convolution(64, 8, 3, bits=2)
    nn.init.normal_(convolution.weight)
    weights = convolution.quant_weight().int()
    assert all(0.25 < (weights == value).float().mean() < 0.4 for value in (-1, 0, 1))
