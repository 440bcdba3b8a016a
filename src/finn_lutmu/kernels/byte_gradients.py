"""Gradients as bytes, for kernels that multiply 32 or 64 of them in one instruction.

They are rounded up or down at random, in proportion, so that small ones survive on average. The
rounding must have no bias at all: a weight's gradient adds up a hundred thousand of them, and
training follows a steady error, however small. The same gradient always gives the same bytes.

In a convolution a few windows have most of the gradient. The others can be sampled in the same
way: a row is kept with odds in proportion to its length, and is divided by them.
"""

from typing import NamedTuple

import numpy as np
import torch
from numba import njit
from torch import Tensor
from torch.nn import functional

from finn_lutmu.kernels.vectors import as_uint8, filled, load, magnitude, maximum, store, total

ZERO = 128  # the byte that stands for a gradient of 0
# What sampling may add to the sum of a gradient's squares. In ResNet-9, 4 rows in 10 are then kept.
SAMPLING_VARIANCE = 0.07
_FEWEST_SAMPLED = 1024  # rows
_REACH = 127
_LANES = 16
_NOISE_LENGTH = 4099  # a prime, so that the rows read it at every offset in turn
_EVEN_NOISE = ZERO + (np.arange(_NOISE_LENGTH, dtype=np.float32) + 0.5) / _NOISE_LENGTH


class ByteGradient(NamedTuple):
    """`(values - ZERO) * unit` in these rows, and 0 in the others."""

    values: np.ndarray
    unit: float
    rows: np.ndarray


@njit(cache=True, nogil=True)
def _lengths(x: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Of the rows of `x * factors`. A row's last vector may overlap the one before."""
    (rows, columns), lengths = x.shape, np.empty(len(x), np.float32)
    for row in range(rows):
        squares = filled(np.float32(0), _LANES)
        for start in range(0, columns, _LANES):
            column = min(start, columns - _LANES)
            values = load(x, row * columns + column, _LANES) * load(factors, column, _LANES)
            squares += values * values
        lengths[row] = total(squares)
    return np.sqrt(lengths)


@njit(cache=True, nogil=True, fastmath=True)
def _sure_length(lengths: np.ndarray, variance: float) -> np.float32:
    """The length from which a row is always kept, so that sampling adds this share of variance."""
    allowed, sure = variance * np.sum(lengths * lengths), np.float32(lengths.max())
    for _ in range(8):  # Newton's method, from above on a convex function
        added = slope = np.float32(0)
        for row in range(len(lengths)):
            shorter = lengths[row] * np.float32(lengths[row] < sure)
            added, slope = added + shorter * (sure - shorter), slope + shorter
        if not slope > 0:
            break
        sure = np.float32(sure - (added - allowed) / slope)
    return sure


@njit(cache=True, nogil=True)
def _sample(lengths: np.ndarray, sure: np.float32, credit: float) -> tuple[np.ndarray, np.ndarray]:
    """The kept rows and their weights. Odds add up from row to row, which spreads them evenly."""
    rows, count = np.empty(len(lengths), np.int64), 0
    for row in range(len(lengths)):
        credit += min(1.0, lengths[row] / sure)
        rows[count] = row
        count = int(credit)
    return rows[:count], np.maximum(np.float32(1), np.float32(sure) / lengths[rows[:count]])


@njit(cache=True, nogil=True)
def _largest(x: np.ndarray, rows: np.ndarray, weights: np.ndarray, factors: np.ndarray) -> float:
    """Of the magnitudes of `x[rows] * weights[:, None] * factors`."""
    columns, largest = x.shape[1], filled(np.float32(0), _LANES)
    for place, row in enumerate(rows):
        of_row = filled(np.float32(0), _LANES)
        for start in range(0, columns, _LANES):
            column = min(start, columns - _LANES)
            values = load(x, row * columns + column, _LANES) * load(factors, column, _LANES)
            of_row = maximum(magnitude(values), of_row)
        largest = maximum(of_row * filled(weights[place], _LANES), largest)
    lanes = np.empty(_LANES, np.float32)
    store(lanes, 0, largest)
    return lanes.max()


@njit(cache=True, nogil=True)
def _round_at_random(
    x: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    factors: np.ndarray,
    noise: np.ndarray,
    out: np.ndarray,
) -> None:
    """Store the same product plus `noise`, rounded down, as bytes. Each row gets other noise."""
    columns, dither = x.shape[1], 0
    for place, row in enumerate(rows):
        weight = filled(weights[place], _LANES)
        for start in range(0, columns, _LANES):
            column = min(start, columns - _LANES)
            values = load(x, row * columns + column, _LANES) * load(factors, column, _LANES)
            values = values * weight + load(noise, dither + column, _LANES)
            store(out, place * out.shape[1] + column, as_uint8(values))
        dither += 1237 if dither < _NOISE_LENGTH - 1237 else 1237 - _NOISE_LENGTH


def _generator(number: float) -> np.random.Generator:
    """Seeded by the gradient itself, the choices differ at every step."""
    return np.random.default_rng(int(np.float32(number).view(np.uint32)))


def _kept_rows(x: np.ndarray, factors: np.ndarray, variance: float) -> tuple[np.ndarray, ...]:
    if variance and len(x) >= _FEWEST_SAMPLED:
        lengths = _lengths(x, factors)
        if 0 < (longest := lengths.max()) < np.inf:
            lengths /= longest
            sure = _sure_length(lengths, variance)
            rows, weights = _sample(lengths, sure, _generator(longest).random())
            if len(rows):
                return rows, weights
    return np.arange(len(x)), np.ones(len(x), np.float32)


def as_bytes(
    gradient: Tensor, factors: Tensor | None, columns: int, variance: float = 0.0
) -> ByteGradient:
    """`gradient * factors`, (rows, channels), padded to `columns`, which must be 16 or more.

    With a `variance`, rows are sampled as far as adds this share to the sum of the squares.
    """
    factors = torch.ones(gradient.shape[1]) if factors is None else factors
    if (missing := _LANES - gradient.shape[1]) > 0:
        gradient, factors = (functional.pad(part, (0, missing)) for part in (gradient, factors))
    x, by_column = gradient.contiguous().numpy(), factors.contiguous().numpy()
    rows, weights = _kept_rows(x, by_column, variance)
    unit = max(float(_largest(x, rows, weights, by_column)), 1e-30) / _REACH
    noise = np.resize(_generator(unit).permutation(_EVEN_NOISE), _NOISE_LENGTH + len(by_column))
    whole = torch.empty(len(rows), columns, dtype=torch.uint8).numpy()
    if columns > len(by_column):
        whole.fill(ZERO)
    _round_at_random(x, rows, weights, by_column / np.float32(unit), noise, whole)
    return ByteGradient(whole, unit, rows)
