"""Max pooling over squares that tile an image. Torch's own keeps 8 bytes for a maximum's place."""

from typing import Any

import numpy as np
import torch
from numba import njit
from torch import Tensor

from finn_lutmu.kernels.vectors import (
    filled,
    load,
    magnitude,
    maximum,
    store,
    where_greater,
    widened,
)

_LANES = 8
_LARGEST_SIDE = 16  # so that a place fits a byte


@njit(inline="always")
def _pool_squares(
    x: np.ndarray, side: int, signs: np.ndarray, pooled: np.ndarray, places: np.ndarray
) -> None:
    rows, _, squares, _, channels = x.shape
    for row in range(rows):
        for square in range(squares):
            corner = (row * side * squares + square) * side * channels
            for channel in range(0, channels, _LANES):
                sign, place = load(signs, channel, _LANES), filled(np.uint8(0), _LANES)
                best = filled(np.float32(-np.inf), _LANES)
                for down in range(side):
                    for across in range(side):
                        at = corner + (down * squares * side + across) * channels + channel
                        value = load(x, at, _LANES) * sign
                        here = filled(np.uint8(down * side + across), _LANES)
                        place, best = where_greater(value, best, here, place), maximum(value, best)
                at = (row * squares + square) * channels + channel
                store(pooled, at, best * sign)
                store(places, at, place)


@njit(cache=True, nogil=True)
def _pool(x: np.ndarray, signs: np.ndarray, pooled: np.ndarray, places: np.ndarray) -> None:
    """`x` is (rows of squares, side, squares, side, channels)."""
    if x.shape[1] == 2:  # the usual side, as a constant, unrolls its loops
        _pool_squares(x, 2, signs, pooled, places)
    else:
        _pool_squares(x, x.shape[1], signs, pooled, places)


@njit(cache=True, nogil=True)
def _unpool(pooled: np.ndarray, places: np.ndarray, x: np.ndarray) -> None:
    rows, side, squares, _, channels = x.shape
    zeros, half = filled(np.float32(0), _LANES), filled(np.float32(0.5), _LANES)
    for row in range(rows):
        for down in range(side):
            for square in range(squares):
                source = (row * squares + square) * channels
                for across in range(side):
                    here = filled(np.float32(down * side + across), _LANES)
                    target = (((row * side + down) * squares + square) * side + across) * channels
                    for channel in range(0, channels, _LANES):
                        place = widened(load(places, source + channel, _LANES), np.float32)
                        value = load(pooled, source + channel, _LANES)
                        value = where_greater(half, magnitude(place - here), value, zeros)
                        store(x, target + channel, value)


def can_pool(image: Tensor, side: int) -> bool:
    """Whether `Pooled` takes this (batch, height, width, channels)."""
    _, height, width, channels = image.shape
    fits = side <= _LARGEST_SIDE and not (height % side or width % side or channels % _LANES)
    return fits and image.is_cpu and image.dtype == torch.float32


class Pooled:
    """The `values` of an image's maxima, or of its minima in the channels whose sign is -1."""

    def __init__(self, image: Tensor, side: int, signs: np.ndarray | None = None) -> None:
        batch, height, width, channels = self._shape = image.shape
        self._squares = -1, side, width // side, side, channels
        self.values = torch.empty(batch, height // side, width // side, channels)
        self._places = np.empty(self.values.shape, np.uint8)
        x = image.detach().contiguous().view(self._squares).numpy()
        signs = np.ones(channels, np.float32) if signs is None else signs
        _pool(x, signs, self.values.numpy().ravel(), self._places.ravel())

    def spread(self, gradient: Tensor) -> Tensor:
        """The gradient of the image, from that of the values."""
        by_image, by_value = torch.empty(self._shape), gradient.contiguous().numpy().ravel()
        _unpool(by_value, self._places.ravel(), by_image.view(self._squares).numpy())
        return by_image


class _MaxPool(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, image: Tensor, side: int) -> Tensor:
        context.pooled = Pooled(image, side)
        return context.pooled.values.detach()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return context.pooled.spread(gradients[0]), None


def max_pool(image: Tensor, side: int) -> Tensor:
    """Of an image for which `can_pool` holds."""
    return _MaxPool.apply(image, side)
