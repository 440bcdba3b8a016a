import torch
from hypothesis import given
from hypothesis import strategies as st

from finn_lutmu.training.staircase import Stairs, count_levels, count_levels_in_torch


def results(function, seed, rows, channels, steps):
    random = torch.Generator().manual_seed(seed)
    x = (500 + 20 * torch.randn(rows, channels, generator=random)).requires_grad_()
    gain = (0.2 + steps / 3 * torch.rand(channels, generator=random)).requires_grad_()
    bias = (steps * torch.rand(channels, generator=random)).requires_grad_()
    running = [torch.full((channels,), 490.0), torch.full((channels,), 300.0)]
    counts = function(x, gain, bias, running, Stairs(steps, -(seed % 3), steps + 1 + seed % 3))
    counts.backward(torch.randn(rows, channels, generator=random))
    return counts.detach(), x.grad, gain.grad, bias.grad, *running


@given(st.integers(0, 999), st.integers(3, 40), st.integers(1, 20), st.sampled_from([1, 3, 15]))
def test_the_fused_passes_give_what_torchs_batch_norm_does(seed, rows, channels, steps):
    case = seed, rows, channels, steps
    expected = results(count_levels_in_torch, *case)
    for actual, wanted in zip(results(count_levels, *case), expected, strict=True):
        assert torch.allclose(actual, wanted, rtol=1e-3, atol=1e-3)
