"""The trees' training loops for the CPU. sparse_lookup.py describes the arrays.

They are serial, as numba takes a minute to compile parallel ones; threads.py shares out their work.
"""

from typing import Any

import numpy as np
from numba import njit

from finn_lutmu.kernels.vectors import (
    add_to,
    filled,
    greater_bits,
    joined,
    load,
    magnitude,
    maximum,
    permuted,
    store,
)

GROUP = 4  # trees that are walked side by side
NIBBLE = 4  # levels of each that are decided at once
LANES = GROUP * NIBBLE
_BLOCK = 64  # pixels that stay in the first cache while the groups pass
_WINDOWS = 512  # whose inputs stay there while the positions pass


@njit(inline="always")
def _run_start(dims: np.ndarray) -> int:
    """The first of a group's inputs if they are neighbours, each read once, and otherwise -1."""
    signed, seen = dims.astype(np.int64), 0
    first = signed.min()
    for dim in signed:
        seen |= 1 << min(dim - first, LANES)
    return first if seen == 2**LANES - 1 else -1


@njit(cache=True, nogil=True)
def gather_inputs(x: np.ndarray, dims: np.ndarray, read: np.ndarray) -> None:
    """read[group, pixel, lane] = x[pixel, dims[group, lane]]"""
    firsts = [_run_start(own) for own in dims]
    for start in range(0, len(x), _BLOCK):
        for group, first in enumerate(firsts):
            places = load(dims, group * LANES, LANES) - filled(np.uint32(first), LANES)
            for pixel in range(start, min(start + _BLOCK, len(x))):
                if first >= 0:
                    run = load(x, pixel * x.shape[1] + first, LANES)
                    store(read, (group * len(x) + pixel) * LANES, permuted(run, places))
                    continue
                for lane in range(LANES):
                    read[group, np.uint64(pixel), lane] = x[np.uint64(pixel), dims[group, lane]]


@njit(cache=True, nogil=True)
def scatter_inputs(by_read: np.ndarray, dims: np.ndarray, by_input: np.ndarray) -> None:
    """The transpose of `gather_inputs`."""
    (pixels, channels), firsts = by_input.shape, [_run_start(own) for own in dims]
    lanes = np.zeros(dims.shape, np.uint32)
    for group, first in enumerate(firsts):
        for lane in range(LANES if first >= 0 else 0):
            lanes[group, dims[group, lane] - first] = lane
    for start in range(0, pixels, _BLOCK):
        for group, first in enumerate(firsts):
            places = load(lanes, group * LANES, LANES)
            for pixel in range(start, min(start + _BLOCK, pixels)):
                if first >= 0:
                    run = load(by_read, (group * pixels + pixel) * LANES, LANES)
                    add_to(by_input, pixel * channels + first, permuted(run, places))
                    continue
                target, source = by_input[np.uint64(pixel)], by_read[group, np.uint64(pixel)]
                for lane in range(LANES):
                    target[dims[group, lane]] += source[lane]


@njit(inline="always")
def values_at(values: np.ndarray, word: int) -> Any:
    """The split values on the ways to the four leaves whose codes are the bytes of `word`."""
    tree = values.shape[1] * NIBBLE
    first = load(values, (word & 255) * NIBBLE, NIBBLE)
    second = load(values, tree + (word >> 8 & 255) * NIBBLE, NIBBLE)
    third = load(values, 2 * tree + (word >> 16 & 255) * NIBBLE, NIBBLE)
    fourth = load(values, 3 * tree + (word >> 24) * NIBBLE, NIBBLE)
    return joined(joined(first, second), joined(third, fourth))


@njit(inline="always")
def _nibbles_to_bytes(bits: int) -> int:
    bits = (bits | bits << 8) & 0x00FF00FF
    return (bits | bits << 4) & 0x0F0F0F0F


@njit(cache=True, nogil=True)
def decide(
    read: np.ndarray,
    sources: np.ndarray,
    values: np.ndarray,
    shift: int,
    rounds: int,
    words: np.ndarray,
) -> None:
    """Add one nibble to the codes in `words`, (groups, positions, windows) of four bytes.

    Each round compares with the values on the way to the leaf found so far, which settles one more
    level. With no rounds, all nodes of a level have one value, and the leaf does not matter.
    """
    rights = np.empty(_WINDOWS, np.uint16)
    for group in range(len(read)):
        x = read[group]
        for start in range(0, sources.shape[1], _WINDOWS):
            for position in range(len(sources)):
                own, pixels = values[group, position], sources[position, start : start + _WINDOWS]
                codes = words[group, position, start : start + _WINDOWS]
                if not rounds:
                    bounds = values_at(own, 0)
                    for row in range(len(pixels)):
                        rights[row] = greater_bits(load(x, pixels[row] * LANES, LANES), bounds)
                    for row in range(len(pixels)):  # on its own, this loop is vectorised
                        codes[row] |= np.uint32(_nibbles_to_bytes(rights[row]) << shift)
                for _ in range(rounds):
                    for row in range(len(pixels)):
                        word, inputs = np.int64(codes[row]), load(x, pixels[row] * LANES, LANES)
                        right = _nibbles_to_bytes(greater_bits(inputs, values_at(own, word)))
                        codes[row] = word & ~(0x0F0F0F0F << shift) | right << shift


@njit(inline="always")
def slopes_at(distances: Any, peak: Any, fall: Any) -> Any:
    """Of triangles that have this slope at their split value, which falls so fast with distance."""
    return maximum(peak - fall * magnitude(distances), filled(np.float32(0), LANES))
