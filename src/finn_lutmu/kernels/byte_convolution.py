"""Convolutions of few-bit values in byte arithmetic, which is several times as fast as float32.

The result is exact. Its gradients are rounded to 8 bits on the way back.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from finn_lutmu.kernels import byte_kernels as kernels
from finn_lutmu.kernels.byte_gradients import ZERO, ByteGradient, as_bytes
from finn_lutmu.kernels.byte_kernels import PANEL_COLUMNS, STEP_BYTES, SUM_LANES, TILE_ROWS
from finn_lutmu.kernels.threads import in_parts
from finn_lutmu.kernels.vectors import BYTE_SUM, HAS_AVX2, HAS_VNNI

# On AVX2 two int16 sums share a segment, so products up to 255 never overflow in 64 steps. With
# VNNI the sums are int32, and a segment is as long as the first cache allows.
_MOST_STEPS = 288 if HAS_VNNI else 64
_LARGEST_PRODUCT, _LARGEST_LEVEL = (255 * 127, 255) if HAS_VNNI else (255, 63)
_LARGEST_WEIGHT = 127
_FEWEST_CHANNELS = 1 if HAS_VNNI else 8  # with fewer, the segments are too short to pay

Axis = tuple[int, int]  # the length of a grid's axis, and its stride


class Geometry(NamedTuple):
    stride: tuple[int, int]
    dilation: tuple[int, int]
    padding: tuple[int, int] = (0, 0)


def _rounded_up(count: int, multiple: int) -> int:
    return multiple * math.ceil(count / multiple)


def _padded(tensor: Tensor, *sizes: int) -> Tensor:
    """With zeros up to these sizes on its last axes."""
    missing = [size - own for size, own in zip(sizes[::-1], tensor.shape[::-1], strict=False)]
    return functional.pad(tensor, [n for m in missing for n in (0, m)]) if any(missing) else tensor


def _with_room(shape: tuple[int, ...]) -> np.ndarray:
    """Bytes of 0, with room behind them for what a panel reads beyond the last row."""
    return np.zeros(math.prod(shape) + PANEL_COLUMNS, np.uint8)[:-PANEL_COLUMNS].reshape(shape)


def _framed(image: np.ndarray, border: tuple[int, int]) -> np.ndarray:
    """A copy of a byte image with a border, and with channels in whole steps."""
    (batch, height, width, channels), (top, left) = image.shape, border
    pixel = _rounded_up(channels, STEP_BYTES)
    framed = _with_room((batch, height + 2 * top, width + 2 * left, pixel))
    framed[:, top : top + height, left : left + width, :channels] = image
    return framed


@lru_cache(maxsize=512)
def _offsets(*axes: Axis) -> np.ndarray:
    """The offset of every point of a grid."""
    offsets = np.zeros(1, np.int64)
    for length, stride in axes:
        offsets = (offsets[:, None] + stride * np.arange(length)).ravel()
    return offsets


def _segments(steps: int) -> tuple[int, int]:
    """(segments, steps in each) that cover so many steps, with none to spare if that can be."""
    least = math.ceil(steps / _MOST_STEPS)
    count = next((n for n in range(least, least + 3) if steps % n == 0), least)
    return count, math.ceil(steps / count)


def _in_fours(
    values: np.ndarray, rows: np.ndarray, panels: np.ndarray, zero: int = 0, parts: int = 1
) -> np.ndarray:
    """The matrix `values.flat[row + panel + column] - zero`, as `multiply_bytes` takes `right`.

    Its rows make so many equal `parts`, and each is filled up to whole segments with rows of 0.
    """
    length = len(rows) // parts
    count, steps = _segments(math.ceil(length / STEP_BYTES))
    by_step = np.zeros((parts, count * steps * STEP_BYTES), np.int64)
    by_step[:, :length] = rows.reshape(parts, length)
    aligned = torch.empty(len(panels), parts * count * steps, PANEL_COLUMNS, dtype=torch.int32)
    flip, words = np.uint32(zero * 0x01010101), aligned.numpy().view(np.uint32)
    kernels.interleave_fours(values.ravel(), by_step.reshape(-1, STEP_BYTES), panels, flip, words)
    matrix = words.view(np.int8).reshape(len(panels), parts, -1, PANEL_COLUMNS, STEP_BYTES)
    whole, rest = divmod(length, STEP_BYTES)
    matrix[:, :, whole : whole + 1, :, rest:] = matrix[:, :, whole + 1 :] = 0
    return matrix.reshape(len(panels), parts * count, steps, -1)


def _panels(columns: int) -> Axis:
    return math.ceil(columns / PANEL_COLUMNS), PANEL_COLUMNS


def _weights_in_fours(matrix: Tensor, parts: int = 1) -> np.ndarray:
    """Of int8, with the columns on the last axis. Those that only fill a panel hold anything."""
    values, columns = _with_room(matrix.shape), matrix.shape[-1]
    torch.from_numpy(values.view(np.int8)).copy_(matrix)
    rows = _offsets((values.size // columns, columns))
    return _in_fours(values, rows, _offsets(_panels(columns)), parts=parts)


def _multiply(
    left: np.ndarray,
    right: np.ndarray,
    scales: Tensor,
    shape: tuple[int, ...],
    rows: tuple[np.ndarray, np.ndarray],
    sources: np.ndarray,
    targets: np.ndarray | None = None,
    zero: int = 0,
) -> Tensor:
    """`(left - zero) @ right * scales`, gathered in a tensor of this shape.

    `rows` has each row's offset in `left` and in the result, and `sources` each step's in `left`.
    With `targets`, the inner axis has that many parts, each added at its own offset.
    """
    parts = 1 if targets is None else len(targets)
    count, steps = right.shape[1] // parts, right.shape[2]
    sources = np.tile(np.resize(sources, (count, steps)), (parts, 1))
    ends = np.zeros(count, np.int64) if targets is None else targets.repeat(count)

    starts = np.zeros((*right.shape[:2], SUM_LANES), BYTE_SUM)
    if zero:
        sums = right.sum(2, dtype=BYTE_SUM).reshape(*starts.shape, -1)
        starts -= BYTE_SUM(zero) * sums.sum(3, dtype=BYTE_SUM)
    size, columns = math.prod(shape), len(right) * PANEL_COLUMNS
    # Rows that only fill the last tile write beyond the result.
    by_row = np.full((_rounded_up(len(rows[0]), TILE_ROWS), 2), size)
    by_row[: len(rows[0]), 0], by_row[: len(rows[0]), 1] = rows
    by_row[len(rows[0]) :, 0] = 0
    out = (torch.empty if targets is None else torch.zeros)(size + ends.max() + columns)
    factors = _padded(scales, columns).contiguous().numpy()

    def multiply(part: slice) -> None:
        start = part.start * PANEL_COLUMNS
        operands = left.ravel(), right[part], starts[part], factors[start:], out.numpy()[start:]
        kernels.multiply_bytes(*operands, by_row, sources, ends, targets is None)

    in_parts(multiply, len(right), len(by_row) * right.size // 16)
    return out[:size].view(shape)


class _Layer:
    """One batch in one convolution. `levels` is (batch, height, width, channels), with padding."""

    def __init__(self, levels: np.ndarray, weights: Tensor, geometry: Geometry) -> None:
        self.levels, self.weights = levels, weights
        self.stride, self.dilation, self.padding = geometry
        *self.kernel, self.inputs, self.outputs = weights.shape
        sides = zip(levels.shape[1:3], self.kernel, self.stride, self.dilation, strict=True)
        self.windows = [(size - (k - 1) * apart - 1) // step + 1 for size, k, step, apart in sides]

    def _grid(self, counts: list[int], steps: tuple[int, int], pixel: int) -> list[Axis]:
        return [(counts[0], steps[0] * self.levels.shape[2] * pixel), (counts[1], steps[1] * pixel)]

    def _corners(self, pixel: int) -> np.ndarray:
        """Where each window starts, in an image with this many elements to a pixel."""
        batch, height, width, _ = self.levels.shape
        return _offsets(
            (batch, height * width * pixel), *self._grid(self.windows, self.stride, pixel)
        )

    def sums(self, scales: Tensor) -> Tensor:
        pixel, columns = self.levels.shape[3], _rounded_up(self.outputs, PANEL_COLUMNS)
        positions, corners = self._grid(self.kernel, self.dilation, pixel), self._corners(pixel)
        return _multiply(
            self.levels,
            _weights_in_fours(_padded(self.weights, pixel, self.outputs)),
            scales,
            (len(self.levels), *self.windows, columns),
            (corners, _offsets((len(corners), columns))),
            _offsets(*positions, (pixel // STEP_BYTES, STEP_BYTES)),
        )[..., : self.outputs]

    def by_input(self, gradient: ByteGradient) -> Tensor:
        """Without the padding."""
        (batch, height, width, _), (top, left) = self.levels.shape, self.padding
        pixel, (slopes, unit, kept) = _rounded_up(self.inputs, PANEL_COLUMNS), gradient
        return _multiply(
            slopes,
            _weights_in_fours(self.weights.transpose(2, 3), math.prod(self.kernel)),
            torch.full((self.inputs,), unit),
            (batch, height, width, pixel),
            (slopes.shape[1] * np.arange(len(kept)), self._corners(pixel)[kept]),
            _offsets((math.ceil(self.outputs / STEP_BYTES), STEP_BYTES)),
            _offsets(*self._grid(self.kernel, self.dilation, pixel)),
            ZERO,
        )[:, top : height - top, left : width - left, : self.inputs]

    def by_weights(self, gradient: ByteGradient, scales: Tensor) -> Tensor:
        """The inner axis runs over the windows, so those are copied out."""
        (slopes, _, kept), pixel = gradient, self.levels.shape[3]
        order = np.arange(len(kept))
        if not HAS_VNNI:  # neighbours' products have one sign, and would overflow an int16
            places = kept % (count := math.prod(self.windows))
            order = np.argsort(places.astype(np.min_scalar_type(count)), kind="stable")  # by radix
        positions, run = self._grid(self.kernel, self.dilation, pixel), pixel
        if self.dilation[1] == 1:  # a row of the window lies in one piece
            run *= positions.pop()[0]
        corners = self._corners(pixel)[kept[order]]
        left = _in_fours(self.levels, corners, _offsets(*positions, _panels(run)))
        lanes = _offsets((len(left), left[0].size), (PANEL_COLUMNS, STEP_BYTES))
        lanes = lanes.reshape(-1, _rounded_up(run, PANEL_COLUMNS))[:, :run]
        sources, columns = lanes.reshape(-1, pixel)[:, : self.inputs].ravel(), slopes.shape[1]
        return _multiply(
            left.view(np.uint8),
            _in_fours(slopes, columns * order, _offsets(_panels(columns)), ZERO),
            scales,
            (*self.kernel, self.inputs, columns),
            (sources, _offsets((len(sources), columns))),
            np.arange(0, left[0].size, left.shape[3]),
        )[..., : self.outputs]


class _Convolve(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any,
        image: Tensor,
        weights: Tensor,
        layer: _Layer,
        step: float,
        scales: Tensor,
        variance: float,
    ) -> Tensor:
        context.kept = layer, step, scales, variance
        return layer.sums(step * scales)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        layer, step, scales, variance = context.kept
        del context.kept
        columns = _rounded_up(layer.outputs, PANEL_COLUMNS)
        gradient = as_bytes(gradients[0].flatten(0, 2), scales, columns, variance)
        by_image = by_weights = None
        if context.needs_input_grad[0]:
            by_image = layer.by_input(gradient)
        if context.needs_input_grad[1]:
            by_weights = layer.by_weights(gradient, gradient.unit * step / scales)
        return by_image, by_weights, None, None, None, None


def _levels(image: Tensor, is_whole: bool) -> tuple[np.ndarray, float] | None:
    """The image as bytes and their step, if it has one."""
    values, levels = image.detach().contiguous().numpy().ravel(), np.empty(image.shape, np.uint8)
    steps = [1.0]
    if not is_whole:
        least = np.uint32(kernels.least_positive(values.view(np.uint32))).view(np.float32)
        # A quantiser that follows a coarser one, as after a residual add, skips its first levels.
        steps = [(float(least) or 1.0) / level for level in range(1, 5)]
    for step in steps:
        if step > 0 and kernels.to_levels(values, np.float32(1 / step), levels.ravel()):
            return levels, step
    return None


def convolve_bytes(
    image: Tensor,
    weights: Tensor,
    geometry: Geometry,
    weight_scales: Tensor | None = None,
    variance: float = 0.0,
) -> Tensor | None:
    """The convolution, or None where bytes cannot hold its values or would not be faster.

    `image` is (batch, height, width, inputs), and `weights` is (rows, columns, inputs,
    outputs). With `weight_scales`, (outputs,), the weights are whole multiples of these, and the
    image of some one step. Without, both are whole numbers. `variance` is as in `as_bytes`.
    """
    if not (HAS_AVX2 and image.is_cpu and image.shape[3] >= _FEWEST_CHANNELS):
        return None
    if (found := _levels(image, weight_scales is None)) is None:
        return None
    levels, step = found
    scales = torch.ones(weights.shape[3]) if weight_scales is None else weight_scales.detach()
    whole = (weights.detach() / scales).round_()
    top, heaviest = int(levels.max()), np.abs(whole.numpy()).max()
    if top > _LARGEST_LEVEL or heaviest > min(_LARGEST_WEIGHT, _LARGEST_PRODUCT // max(2, top)):
        return None
    layer = _Layer(_framed(levels, geometry.padding), whole.to(torch.int8), geometry)
    return _Convolve.apply(image, weights, layer, step, scales, variance)
