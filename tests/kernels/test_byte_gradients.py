import numpy as np
import torch

from finn_lutmu.kernels.byte_gradients import ZERO, as_bytes


def test_rounding_adds_no_bias_over_many_steps():
    random, errors = torch.Generator().manual_seed(0), []
    for _ in range(400):
        gradient = torch.randn(1000, 16, generator=random) ** 3
        whole, unit, _ = as_bytes(gradient, None, 16)
        errors.append((whole - np.float64(ZERO) - gradient.numpy() / unit).mean(axis=0))
    assert np.abs(np.mean(errors, axis=0)).max() < 0.003  # of one step, in each column
    assert abs(np.mean(errors)) < 0.0006


def test_sampling_adds_the_stated_variance_and_spares_most_rows():
    random = torch.Generator().manual_seed(0)
    gradient = torch.randn(20_000, 32, generator=random)
    gradient *= torch.randn(20_000, 1, generator=random) ** 2
    whole, unit, rows = as_bytes(gradient, None, 32, variance=0.1)
    errors = gradient.numpy().astype(np.float64)
    errors[rows] -= (whole - np.float64(ZERO)) * unit
    assert 0.09 < np.square(errors).sum() / gradient.square().sum() < 0.12
    assert len(rows) < 10_000


def test_a_gradient_of_zeros_stays_one():
    assert (as_bytes(torch.zeros(2000, 16), None, 16, variance=0.1).values == ZERO).all()
