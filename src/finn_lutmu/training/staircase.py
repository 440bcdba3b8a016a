"""Batch normalisation followed by a uniform quantiser, as one autograd function for the CPU.

Written as separate torch ops, the pair reads and writes the activations a dozen times. Here the
forward pass reads them twice, for their statistics and for the result, and so does the backward
pass. The quantiser's gradient is the straight-through estimator.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numba import njit
from torch import Tensor
from torch.nn import functional

EPSILON = 1e-3
_MOMENTUM = 0.1
# The kernels are vectorised along the channels. With few channels, several rows are viewed as one
# of at least this length, and the values for each channel are repeated to match.
_LONG_ROW = 256


class Stairs(NamedTuple):
    steps: int  # the quantiser's highest level
    low: float  # gradients pass where the normalised value lies between `low` and `high`
    high: float
    epsilon: float = EPSILON  # added to the variance

    @property
    def window(self) -> tuple[float, float]:
        return self.low, self.high


@njit(cache=True, nogil=True, fastmath=True)
def _moments(x: np.ndarray, centre: np.ndarray, sums: np.ndarray) -> None:
    """Sums of x and of its square, around `centre` so that float32 keeps the variance."""
    firsts, seconds = sums[0], sums[1]
    for row in range(len(x)):
        for column in range(x.shape[1]):
            apart = x[row, column] - centre[column]
            firsts[column] += apart
            seconds[column] += apart * apart


@njit(cache=True, nogil=True, fastmath=True)
def _count(x: np.ndarray, line: np.ndarray, steps: np.float32, counts: np.ndarray) -> None:
    """Normalises and quantises. `line` has rows for the mean, the slope and the bias."""
    mean, slope, bias = line[0], line[1], line[2]
    for row in range(len(x)):
        for column in range(x.shape[1]):
            level = (x[row, column] - mean[column]) * slope[column] + bias[column]
            counts[row, column] = np.floor(min(max(level, np.float32(0)), steps))


@njit(cache=True, nogil=True, fastmath=True)
def _pass_back(
    x: np.ndarray, line: np.ndarray, window: np.ndarray, gradient: np.ndarray, passed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fills `passed` with the gradient before the quantiser. Returns those of bias and slope."""
    mean, slope, bias = line[0], line[1], line[2]
    low, high = window[0], window[1]
    by_bias, by_slope = np.zeros_like(mean), np.zeros_like(mean)
    for row in range(len(x)):
        for column in range(x.shape[1]):
            apart = x[row, column] - mean[column]
            level = apart * slope[column] + bias[column]
            pull = gradient[row, column] * np.float32((level > low) & (level < high))
            passed[row, column] = pull
            by_bias[column] += pull
            by_slope[column] += pull * apart
    return by_bias, by_slope


@njit(cache=True, nogil=True, fastmath=True)
def _through_statistics(x: np.ndarray, terms: np.ndarray, passed: np.ndarray) -> None:
    """Takes `passed` back through the normalisation, whose mean and variance depend on x too."""
    mean, slope, shift, shrink = terms[0], terms[1], terms[2], terms[3]
    for row in range(len(x)):
        for column in range(x.shape[1]):
            common = shift[column] + shrink[column] * (x[row, column] - mean[column])
            passed[row, column] = slope[column] * (passed[row, column] - common)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, x: Tensor, gain: Tensor, bias: Tensor, running: list[Tensor], stairs: Stairs
    ) -> Tensor:
        rows, channels = x.shape
        copies = math.gcd(rows, 2 ** max(0, math.ceil(math.log2(_LONG_ROW / channels))))
        long = x.detach().contiguous().view(-1, copies * channels).numpy()
        centre, sums = running[0].numpy(), np.zeros((2, long.shape[1]), np.float32)
        _moments(long, np.tile(centre, copies), sums)
        shift, square = sums.reshape(2, copies, channels).sum(1) / np.float32(rows)
        mean, variance = centre + shift, np.maximum(square - shift**2, 0)
        running[0].lerp_(torch.from_numpy(mean), _MOMENTUM)
        running[1].lerp_(torch.from_numpy(variance) * (rows / (rows - 1)), _MOMENTUM)
        sharpness = 1 / np.sqrt(variance + np.float32(stairs.epsilon))
        line = np.stack([mean, gain.detach().numpy() * sharpness, bias.detach().numpy()])
        context.kept = long, np.tile(line, copies), np.array(stairs.window, np.float32), sharpness
        counts = torch.empty(long.shape)
        _count(*context.kept[:2], np.float32(stairs.steps), counts.numpy())
        return counts.view(x.shape)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        long, line, window, sharpness = context.kept
        rows, channels = gradients[0].shape
        passed = torch.empty(long.shape)
        gradient = gradients[0].contiguous().view(long.shape).numpy()
        sums = _pass_back(long, line, window, gradient, passed.numpy())
        by_bias, by_slope = (part.reshape(-1, channels).sum(0) for part in sums)
        common = np.stack([by_bias, by_slope * sharpness**2]) / np.float32(rows)
        terms = np.concatenate([line[:2], np.tile(common, long.shape[1] // channels)])
        _through_statistics(long, terms, passed.numpy())
        by_gain = torch.from_numpy(by_slope * sharpness)
        return passed.view(rows, channels), by_gain, torch.from_numpy(by_bias), None, None


def count_levels_in_torch(
    x: Tensor, gain: Tensor, bias: Tensor, running: list[Tensor], stairs: Stairs
) -> Tensor:
    mean, variance = running
    levels = functional.batch_norm(
        x, mean, variance, gain, bias, len(x) > 1, _MOMENTUM, stairs.epsilon
    )
    ramp = levels.clamp(*stairs.window)
    return levels.detach().clamp(0, stairs.steps).floor() + (ramp - ramp.detach())


def count_levels(
    x: Tensor, gain: Tensor, bias: Tensor, running: list[Any], stairs: Stairs
) -> Tensor:
    """Normalises x, of shape (rows, channels), and rounds it down to a level of the quantiser.

    `running` holds the running mean and variance, which are moved towards this batch's.
    """
    fused = x.is_cpu and len(x) > 1
    return (_Fused.apply if fused else count_levels_in_torch)(x, gain, bias, running, stairs)
