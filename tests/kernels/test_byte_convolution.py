import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional

from finn_lutmu.kernels.byte_convolution import Geometry, convolve_bytes
from finn_lutmu.kernels.vectors import HAS_AVX2, HAS_VNNI

pytestmark = pytest.mark.skipif(not HAS_AVX2, reason="other processors convolve in float32")


def pairs(low, high):
    return st.tuples(st.integers(low, high), st.integers(low, high))


def in_torch(image, weights, geometry):
    planes, filters = image.permute(0, 3, 1, 2), weights.permute(3, 2, 0, 1)
    return functional.conv2d(planes, filters, **geometry._asdict()).permute(0, 2, 3, 1)


@given(
    batch=st.sampled_from([1, 6, 260]),
    inputs=st.sampled_from([3 if HAS_VNNI else 8, 21, 300]),
    outputs=st.sampled_from([3, 32, 270]),
    kernel=pairs(1, 3),
    geometry=st.builds(Geometry, pairs(1, 2), pairs(1, 2), pairs(0, 1)),
    scaled=st.booleans(),
)
def test_sums_are_torchs_and_gradients_are_close(batch, inputs, outputs, kernel, geometry, scaled):
    torch.manual_seed(0)
    scales = 0.5 + torch.rand(outputs) if scaled else None
    image = torch.randint(31, (batch, 5, 6, inputs)) * (0.37 if scaled else 1.0)
    weights = torch.randint(-8, 8, (*kernel, inputs, outputs)) * (scales if scaled else 1.0)
    operands = image.requires_grad_(), weights.requires_grad_()
    ours, theirs = convolve_bytes(*operands, geometry, scales), in_torch(*operands, geometry)
    assert torch.allclose(ours, theirs, rtol=0, atol=0.02 * scaled)
    slope = torch.randn(theirs.shape)
    gradients = (torch.autograd.grad(sums, operands, slope) for sums in (ours, theirs))
    for got, expected in zip(*gradients, strict=True):
        assert (got - expected).norm() < 0.04 * expected.norm()


def test_the_largest_values_do_not_overflow():
    image, weights = torch.full((1, 3, 3, 256), 31.0), torch.full((3, 3, 256, 2), -8.0)
    sums = convolve_bytes(image, weights, Geometry((1, 1), (1, 1)))
    assert sums.flatten().tolist() == [-31 * 8 * 9 * 256] * 2


def test_sampled_windows_give_the_gradients_on_average():
    torch.manual_seed(0)
    image, weights = torch.randint(16, (8, 12, 12, 8)), torch.randint(-7, 8, (3, 3, 8, 20))
    operands = image.float().requires_grad_(), weights.float().requires_grad_()
    geometry = Geometry((1, 1), (1, 1), (1, 1))
    slope = torch.randn(8, 12, 12, 20) * torch.randn(8, 12, 12, 1) ** 2
    wanted = torch.autograd.grad(in_torch(*operands, geometry), operands, slope)
    draws = [
        torch.autograd.grad(convolve_bytes(*operands, geometry, None, 0.2), operands, slope * size)
        for size in torch.linspace(0.9, 1.1, 200)
    ]
    for got, expected in zip(zip(*draws, strict=True), wanted, strict=True):
        assert (got[100] - expected).norm() > 0.2 * expected.norm()
        assert (torch.stack(got).mean(0) - expected).norm() < 0.05 * expected.norm()


_BEYOND_16_BITS = [] if HAS_VNNI else [(64, 1), (32, 8)]


@pytest.mark.parametrize(
    ("value", "weight"), [(-1, 1), (0.5, 1), (256, 1), (1, 128), *_BEYOND_16_BITS]
)
def test_values_that_bytes_cannot_hold_are_left_to_the_caller(value, weight):
    image, weights = torch.full((1, 1, 1, 8), float(value)), torch.full((1, 1, 8, 1), 1.0 * weight)
    assert convolve_bytes(image, weights, Geometry((1, 1), (1, 1))) is None


@pytest.mark.parametrize("first", [2, 3, 4])
def test_an_image_that_skips_its_first_levels_is_still_taken(first):
    image = 0.3 * torch.tensor([0, first, first + 1, 7, 9, 11, 13, 15]).view(1, 1, 1, 8)
    weights = torch.full((1, 1, 8, 1), 0.5)
    sums = convolve_bytes(image, weights, Geometry((1, 1), (1, 1)), torch.tensor([0.25]))
    assert sums.item() == pytest.approx(0.5 * 0.3 * (2 * first + 56))
