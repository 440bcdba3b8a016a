"""Batch normalisation followed by a uniform quantiser, as one autograd function for the CPU.

Written as separate torch ops, the pair reads and writes the activations a dozen times. Here the
forward pass reads them twice, for their statistics and for the result, and so does the backward
pass. The quantiser's gradient is the straight-through estimator. A max pool that follows is taken
first, so that only its results are quantised.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numba import njit
from torch import Tensor
from torch.nn import functional

EPSILON = 1e-3
MOMENTUM = 0.1
# The kernels are vectorised along the channels. With few channels, several rows are viewed as one
# of at least this length, and the values for each channel are repeated to match.
_LONG_ROW = 256


class Stairs(NamedTuple):
    steps: int  # the quantiser's highest level
    low: float  # gradients pass where the normalised value lies between `low` and `high`
    high: float
    epsilon: float = EPSILON  # added to the variance
    lowest: int = 0  # the value of level 0, in steps
    frozen: bool = False  # it normalises with the running statistics, and leaves them as they are
    momentum: float = MOMENTUM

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
def _count(x: np.ndarray, line: np.ndarray, stairs: np.ndarray, counts: np.ndarray) -> None:
    """Normalises and quantises. `line` has rows for the mean, the slope and the bias."""
    mean, slope, bias = line[0], line[1], line[2]
    steps, lowest, step = stairs[0], stairs[3], stairs[4]
    for row in range(len(x)):
        for column in range(x.shape[1]):
            level = (x[row, column] - mean[column]) * slope[column] + bias[column]
            counts[row, column] = (np.floor(min(max(level, np.float32(0)), steps)) + lowest) * step


@njit(cache=True, nogil=True, fastmath=True)
def _pass_back(
    x: np.ndarray, line: np.ndarray, stairs: np.ndarray, gradient: np.ndarray, passed: np.ndarray
) -> np.ndarray:
    """Fills `passed` with the gradient before the quantiser. Returns bias's, slope's and step's."""
    mean, slope, bias = line[0], line[1], line[2]
    steps, low, high, lowest, step = stairs[0], stairs[1], stairs[2], stairs[3], stairs[4]
    by_bias, by_slope, by_step = np.zeros_like(mean), np.zeros_like(mean), np.zeros_like(mean)
    for row in range(len(x)):
        for column in range(x.shape[1]):
            apart, pull = x[row, column] - mean[column], gradient[row, column]
            level = apart * slope[column] + bias[column]
            by_step[column] += pull * (np.floor(min(max(level, np.float32(0)), steps)) + lowest)
            pull *= step * np.float32((level > low) & (level < high))
            passed[row, column] = pull
            by_bias[column] += pull
            by_slope[column] += pull * apart
    return np.stack((by_bias, by_slope, by_step))


@njit(cache=True, nogil=True, fastmath=True)
def _through_statistics(x: np.ndarray, terms: np.ndarray, passed: np.ndarray) -> None:
    """Takes `passed` back through the normalisation, whose mean and variance depend on x too."""
    mean, slope, shift, shrink = terms[0], terms[1], terms[2], terms[3]
    for row in range(len(x)):
        for column in range(x.shape[1]):
            common = shift[column] + shrink[column] * (x[row, column] - mean[column])
            passed[row, column] = slope[column] * (passed[row, column] - common)


def _in_long_rows(x: Tensor) -> np.ndarray:
    channels = x.shape[-1]
    copies = math.gcd(
        x.numel() // channels, 2 ** max(0, math.ceil(math.log2(_LONG_ROW / channels)))
    )
    return x.detach().contiguous().view(-1, copies * channels).numpy()


def _repeated(by_channel: np.ndarray, long: np.ndarray) -> np.ndarray:
    return np.tile(by_channel, long.shape[1] // by_channel.shape[-1])


def _statistics(
    long: np.ndarray, running: list[Tensor], momentum: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's mean and variance. The running ones move towards them."""
    centre, sums = running[0].numpy(), np.zeros((2, long.shape[1]), np.float32)
    rows = long.size // len(centre)
    _moments(long, _repeated(centre, long), sums)
    shift, square = sums.reshape(2, -1, len(centre)).sum(1) / np.float32(rows)
    mean, variance = centre + shift, np.maximum(square - shift**2, 0)
    running[0].lerp_(torch.from_numpy(mean), momentum)
    running[1].lerp_(torch.from_numpy(variance) * (rows / (rows - 1)), momentum)
    return mean, variance


class _Pooled:
    """The `values` of an image's maxima, or of its minima in the channels whose sign is -1."""

    def __init__(self, image: Tensor, side: int, signs: Tensor) -> None:
        planes = (image * signs if signs.min() < 0 else image).movedim(3, 1)
        maxima, self._places = functional.max_pool2d(planes, side, return_indices=True)
        self.values = (maxima.movedim(1, 3) * signs).contiguous()
        self._side, self._size = side, list(planes.shape[2:])

    def spread(self, gradient: Tensor) -> Tensor:
        """The gradient of the image, from that of the values."""
        planes = gradient.movedim(3, 1)
        spread = functional.max_unpool2d(
            planes, self._places, [self._side] * 2, output_size=self._size
        )
        return spread.movedim(1, 3).contiguous()


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any,
        x: Tensor,
        gain: Tensor,
        bias: Tensor,
        running: list[Tensor],
        stairs: Stairs,
        step: Tensor,
        pool: int,
    ) -> Tensor:
        x = x.contiguous()
        long, context.frozen = _in_long_rows(x), stairs.frozen
        mean, variance = (
            (t.numpy() for t in running)
            if stairs.frozen
            else _statistics(long, running, stairs.momentum)
        )
        sharpness = 1 / np.sqrt(variance + np.float32(stairs.epsilon))
        line = np.stack([mean, gain.detach().numpy() * sharpness, bias.detach().numpy()])
        pooled = _Pooled(x, pool, torch.ones(()).copysign(gain)) if pool > 1 else None
        counts = torch.empty_like(pooled.values if pooled else x)
        counted = _in_long_rows(pooled.values) if pooled else long
        numbers = np.array([stairs.steps, *stairs.window, stairs.lowest, step.item()], np.float32)
        operands = counted, _repeated(line, counted), numbers
        context.kept = long, line, sharpness, pooled, operands, step.shape
        _count(*operands, _in_long_rows(counts))
        return counts

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        long, line, sharpness, pooled, operands, step_shape = context.kept
        del context.kept
        passed, channels = torch.empty(gradients[0].shape), len(sharpness)
        sums = _pass_back(*operands, _in_long_rows(gradients[0]), _in_long_rows(passed))
        by_bias, by_slope, by_step = sums.reshape(3, -1, channels).sum(1)
        common = np.stack([by_bias, by_slope * sharpness**2]) / np.float32(long.size // channels)
        common *= not context.frozen
        passed = pooled.spread(passed) if pooled else passed
        terms = _repeated(np.concatenate([line[:2], common]), long)
        _through_statistics(long, terms, _in_long_rows(passed))
        by_line = map(torch.from_numpy, (by_slope * sharpness, by_bias))
        return passed, *by_line, None, None, torch.full(step_shape, float(by_step.sum())), None


def count_levels_in_torch(
    x: Tensor,
    gain: Tensor,
    bias: Tensor,
    running: list[Tensor],
    stairs: Stairs,
    step: Tensor,
    pool: int,
) -> Tensor:
    rows, (mean, variance) = x.flatten(0, -2), running
    live = len(rows) > 1 and not stairs.frozen
    levels = functional.batch_norm(
        rows, mean, variance, gain, bias, live, stairs.momentum, stairs.epsilon
    ).view(x.shape)
    if pool > 1:
        levels = functional.max_pool2d(levels.permute(0, 3, 1, 2), pool).permute(0, 2, 3, 1)
    ramp = levels.clamp(*stairs.window)
    counts = levels.detach().clamp(0, stairs.steps).floor() + (ramp - ramp.detach())
    return (counts + stairs.lowest) * step


def count_levels(
    x: Tensor,
    gain: Tensor,
    bias: Tensor,
    running: list[Any],
    stairs: Stairs,
    step: Tensor | None = None,
    pool: int = 1,
) -> Tensor:
    """Normalises x, of shape (..., channels), and rounds it down to a level of the quantiser.

    `running` holds the running mean and variance, which are moved towards this batch's. The result
    is in units of `step`. With `pool`, x is an image, and squares of that side give their maximum.
    """
    fused = x.is_cpu and x.numel() > x.shape[-1]
    step = x.new_ones(()) if step is None else step
    count = _Fused.apply if fused else count_levels_in_torch
    return count(x, gain, bias, running, stairs, step, pool)
