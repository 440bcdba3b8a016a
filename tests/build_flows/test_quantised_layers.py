import pytest
import torch

from finn_lutmu.build_flows import quantised_layers as layers


@pytest.mark.parametrize("make", [layers.relu, layers.signed])
def test_the_fast_quantiser_gives_brevitass_values_and_gradients(make):
    torch.manual_seed(0)
    layer = make()
    for _ in range(10):  # past the steps that gather statistics
        layer(torch.randn(500))
    values, gradient, results = 2 * torch.randn(500), torch.randn(500), []
    for training in (True, False):
        x = values.clone().requires_grad_()
        y = layer.train(training)(x)
        results.append([y, *torch.autograd.grad(y, [x, *layer.parameters()], gradient)])
    for fast, brevitas in zip(*results, strict=True):
        assert torch.allclose(fast, brevitas, atol=1e-4)
