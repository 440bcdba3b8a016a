"""The loops behind byte_convolution.py. Callers check shapes and ranges; these do not."""

from typing import Any

import numpy as np
from numba import njit

from finn_lutmu.kernels.vectors import (
    HAS_AVX512,
    HAS_VNNI,
    add_products,
    filled,
    load,
    load_repeated,
    store,
    widened,
    word_sums,
)

# A tile's sums fill twelve of AVX2's 16 registers, or keep both of AVX-512's multipliers busy.
TILE_ROWS = 8 if HAS_AVX512 else 6
PANEL_COLUMNS, STEP_BYTES = 16, 4
SUM_LANES = PANEL_COLUMNS if HAS_VNNI else 2 * PANEL_COLUMNS
_BLOCK_ROWS = 18 * TILE_ROWS  # their inputs stay in the cache while the panels pass
# A tile's results lie side by side for so many panels. VNNI's long segments fill the cache alone.
_BLOCK_PANELS = 1 if HAS_VNNI else 4


@njit(inline="always")
def _step(sums: Any, left: np.ndarray, at: int, weights: Any) -> Any:
    return add_products(sums, load_repeated(left, at, STEP_BYTES, 64), weights)


@njit(inline="always")
def _finish(out: np.ndarray, at: int, sums: Any, scale: Any, adds: bool) -> None:
    reals = widened(word_sums(sums), np.float32) * scale
    store(out, at, reals + load(out, at, PANEL_COLUMNS) if adds else reals)


@njit(inline="always")
def _at(places: np.ndarray, row: int) -> int:
    return places[np.uint64(row)]  # a signed index costs a test for counting from the end


@njit(inline="always")
def _tile(
    left: np.ndarray,
    ins: np.ndarray,
    row: int,
    offsets: np.ndarray,
    right: np.ndarray,
    piece: int,
    start: Any,
) -> Any:
    """The sums of the tile from this row on. The last two count only with AVX-512."""
    a, b, c = _at(ins, row), _at(ins, row + 1), _at(ins, row + 2)
    d, e, f = _at(ins, row + 3), _at(ins, row + 4), _at(ins, row + 5)
    g, h = _at(ins, row + TILE_ROWS - 2), _at(ins, row + TILE_ROWS - 1)
    sa = sb = sc = sd = se = sf = sg = sh = start
    for step in range(len(offsets)):
        weights, at = load(right, (piece * len(offsets) + step) * 64, 64), offsets[step]
        sa, sb = _step(sa, left, a + at, weights), _step(sb, left, b + at, weights)
        sc, sd = _step(sc, left, c + at, weights), _step(sd, left, d + at, weights)
        se, sf = _step(se, left, e + at, weights), _step(sf, left, f + at, weights)
        if HAS_AVX512:
            sg, sh = _step(sg, left, g + at, weights), _step(sh, left, h + at, weights)
    return sa, sb, sc, sd, se, sf, sg, sh


@njit(inline="always")
def _finish_tile(
    out: np.ndarray, outs: np.ndarray, row: int, column: int, sums: Any, scale: Any, adds: bool
) -> None:
    _finish(out, _at(outs, row) + column, sums[0], scale, adds)
    _finish(out, _at(outs, row + 1) + column, sums[1], scale, adds)
    _finish(out, _at(outs, row + 2) + column, sums[2], scale, adds)
    _finish(out, _at(outs, row + 3) + column, sums[3], scale, adds)
    _finish(out, _at(outs, row + 4) + column, sums[4], scale, adds)
    _finish(out, _at(outs, row + 5) + column, sums[5], scale, adds)
    if HAS_AVX512:
        _finish(out, _at(outs, row + 6) + column, sums[6], scale, adds)
        _finish(out, _at(outs, row + 7) + column, sums[7], scale, adds)


@njit(cache=True, nogil=True)
def multiply_bytes(
    left: np.ndarray,
    right: np.ndarray,
    starts: np.ndarray,
    scales: np.ndarray,
    out: np.ndarray,
    rows: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
    overwrites: bool,
) -> None:
    """Add a product of unsigned `left` and signed `right` bytes, times `scales`, to `out`.

    The inner axis is cut into segments, whose sums stay in registers, and these into steps of four
    bytes. `rows` is (count, 2): an offset into `left` and one into `out`. To these are added
    `sources`, (segments, steps), and `targets`, (segments,), so a window slides with no copy.
    `right` is (panels, segments, steps, 16 columns x 4 bytes), and `starts` has the sums that each
    (panel, segment) starts from. With `overwrites`, the first segment replaces what `out` holds.
    """
    panels, segments, _, _ = right.shape
    ins, outs = rows[:, 0].copy(), rows[:, 1].copy()
    for block in range(0, len(rows), _BLOCK_ROWS):
        for segment in range(segments):
            offsets, target = sources[segment], targets[segment]
            adds = segment > 0 or not overwrites
            for first in range(0, panels, _BLOCK_PANELS):
                for row in range(block, min(block + _BLOCK_ROWS, len(rows)), TILE_ROWS):
                    for panel in range(first, min(first + _BLOCK_PANELS, panels)):
                        piece, column = panel * segments + segment, panel * PANEL_COLUMNS
                        start = load(starts, piece * SUM_LANES, SUM_LANES)
                        sums = _tile(left, ins, row, offsets, right, piece, start)
                        scale = load(scales, column, PANEL_COLUMNS)
                        _finish_tile(out, outs, row, target + column, sums, scale, adds)


@njit(cache=True, nogil=True, fastmath=True)
def least_positive(bits: np.ndarray) -> np.uint32:
    """Of float32 values seen as uint32, which keeps the order of the positive ones."""
    least = np.uint32(0xFFFFFFFF)
    for place in range(len(bits)):
        least = min(least, np.uint32(bits[place] - np.uint32(1)))
    return np.uint32(least + np.uint32(1))


@njit(cache=True, nogil=True, fastmath=True)
def to_levels(x: np.ndarray, per_step: np.float32, levels: np.ndarray) -> bool:
    """Store `x * per_step` as bytes, and say whether all were whole numbers from 0 to 255."""
    misses = np.int32(0)
    for place in range(len(x)):
        real = x[place] * per_step
        level = np.int32(np.int32(real + np.float32(0.5)) & np.int32(255))
        misses = np.int32(misses | np.int32(abs(real - np.float32(level)) > np.float32(0.001)))
        levels[place] = level
    return misses == 0


@njit(inline="always")
def _byte_of_words(values: np.ndarray, at: int, byte: int) -> Any:
    words = widened(load(values, at, PANEL_COLUMNS), np.uint32)
    return words * filled(np.uint32(256**byte), PANEL_COLUMNS)


@njit(cache=True, nogil=True)
def interleave_fours(
    values: np.ndarray, rows: np.ndarray, panels: np.ndarray, flip: np.uint32, words: np.ndarray
) -> None:
    """Put the bytes of every four rows side by side in one uint32, XOR `flip`.

    `words` is (panels, rows / 4, 16 columns). Offsets from `rows` and `panels` add up to where 16
    columns lie in `values`.
    """
    fours, flips = words.shape[1], filled(flip, PANEL_COLUMNS)
    for start in range(0, fours, 16):
        for panel, at in enumerate(panels):
            for four in range(np.uint64(start), np.uint64(min(start + 16, fours))):
                word = _byte_of_words(values, rows[four, 0] + at, 0) ^ flips
                word = word ^ _byte_of_words(values, rows[four, 1] + at, 1)
                word = word ^ _byte_of_words(values, rows[four, 2] + at, 2)
                word = word ^ _byte_of_words(values, rows[four, 3] + at, 3)
                store(words, (panel * fours + np.int64(four)) * PANEL_COLUMNS, word)
