"""The tables' training loops for the CPU. sparse_lookup.py describes the arrays.

Entries and gradients are bytes, so that one instruction takes 32 or 64 of them. The loops are
compiled for each panel width and number of leaves, which makes every offset a constant.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from finn_lutmu.finetune.tree_kernels import GROUP, LANES, slopes_at, values_at
from finn_lutmu.kernels.byte_gradients import ZERO
from finn_lutmu.kernels.vectors import (
    BYTE_SUM,
    HAS_AVX512,
    HAS_VNNI,
    add_products,
    add_to,
    aligned_zeros,
    filled,
    joined,
    load,
    load_repeated,
    run_sums,
    store,
    widened,
    word_sums,
)

LARGEST_ENTRY = 15
GROUPS_IN_A_BYTE = 3  # twelve entries add up to less than 256
WIDEST_PANEL = 128 if HAS_VNNI else 64
STEP = 16 if HAS_AVX512 else 8  # columns whose differences at all four levels fill a register
STEP_BYTES = 4 * STEP
_SUM_SHIFT = 2 if HAS_VNNI else 1  # a sum's bytes are 2 to this power
_SUM_LANES = STEP_BYTES >> _SUM_SHIFT
_GROUPS_IN_16_BITS = 1092
_BLOCK = 1024  # windows whose gradients stay in the cache while the table passes
_TOTALS = 2**14  # int16 that stay in the first cache beside a few tables
_SAFE_ROWS = 256  # so many gradients of at most 127 always add up within int16


class TableKernels(NamedTuple):
    pack: Callable[..., None]
    add_rows: Callable[..., None]
    spread_gradient: Callable[..., None]
    take_differences: Callable[..., None]
    decision_gradients: Callable[..., None]


@njit(cache=True, nogil=True)
def rows_per_sum(gradient: np.ndarray) -> np.ndarray:
    """For each block, how many rows can be added up in int16. Gradients are mostly small."""
    counts = np.empty(-(-len(gradient) // _BLOCK), np.int64)
    for block in range(len(counts)):
        sizes = np.zeros(gradient.shape[1], np.int32)
        for row in gradient[block * _BLOCK : (block + 1) * _BLOCK]:
            for column in range(len(row)):
                sizes[column] += abs(np.int32(row[column]) - np.int32(ZERO))
        counts[block] = _BLOCK if sizes.max() < 2**15 else _SAFE_ROWS
    return counts


@njit(inline="always")
def _levels(rows: np.ndarray, pairs: np.ndarray, side: int, step: int) -> Any:
    """A step's columns of the row on this side of each of the four decisions."""
    width, at = rows.shape[1], STEP * step
    first = load(rows, pairs[0, side] * width + at, STEP)
    second = load(rows, pairs[1, side] * width + at, STEP)
    third = load(rows, pairs[2, side] * width + at, STEP)
    fourth = load(rows, pairs[3, side] * width + at, STEP)
    return joined(joined(first, second), joined(third, fourth))


@cache
def table_kernels(width: int, leaves: int) -> TableKernels:
    """The loops for panels of `width` columns, and tables with room for this many leaves."""
    tree_size, steps, block = leaves * width, width // STEP, _TOTALS // width
    turns = max(1, min(3, _TOTALS // (GROUP * tree_size)))
    leaf_bytes = STEP_BYTES * (steps + 1)
    tree_bytes = leaves * leaf_bytes

    @njit(cache=True, nogil=True)
    def pack(table: np.ndarray, slots: np.ndarray, packed: np.ndarray) -> None:
        for book in range(len(table)):
            for leaf in range(table.shape[1]):
                for panel in range(len(packed)):
                    source, row = (
                        table[book, leaf, panel * width :],
                        packed[panel, slots[book], leaf],
                    )
                    for column in range(min(width, len(source))):
                        row[column] = np.int32(source[column])

    @njit(cache=True, nogil=True)
    def add_rows(codes: np.ndarray, packed: np.ndarray, first: int, sums: np.ndarray) -> None:
        groups, windows, _ = codes.shape
        totals = aligned_zeros(_TOTALS, np.uint16)
        for start in range(0, len(sums), block):
            count = min(block, len(sums) - start)
            for panel in range(len(packed)):
                for lowest in range(0, groups, _GROUPS_IN_16_BITS):
                    totals[: count * width] = 0
                    highest = min(groups, lowest + _GROUPS_IN_16_BITS)
                    for group in range(lowest, highest, GROUPS_IN_A_BYTE):
                        rows = packed[panel, GROUP * group :]
                        own = codes.ravel()[(group * windows + first + start) * GROUP :]
                        for row in range(count):
                            total = filled(np.uint8(0), width)
                            for tree in range(GROUPS_IN_A_BYTE * GROUP):
                                place = (tree // GROUP * windows + row) * GROUP + tree % GROUP
                                code = np.int64(own[np.uint64(place)])
                                total += load(rows, tree * tree_size + code * width, width)
                            add_to(totals, row * width, widened(total, np.uint16))
                    for row in range(count):
                        at = (start + row) * sums.shape[1] + panel * width
                        total = widened(load(totals, row * width, width), np.float32)
                        store(sums, at, load(sums, at, width) + total if lowest else total)

    @njit(cache=True, nogil=True)
    def spread_gradient(
        codes: np.ndarray,
        gradient: np.ndarray,
        counts: np.ndarray,
        unit: np.float32,
        books: np.ndarray,
        by_table: np.ndarray,
    ) -> None:
        """Add each window's gradient to the rows it read. `books` has each slot's codebook.

        Neighbouring windows read the same rows, so each add waits for the one before. Several
        groups take turns to fill that time.
        """
        (windows, columns), last = gradient.shape, len(codes) - 1
        totals = aligned_zeros(turns * GROUP * tree_size, np.int16)
        start = 0
        while start < windows:
            stop = min(windows, start + counts[start // _BLOCK])
            for column in range(0, columns, width):
                for first in range(0, len(codes), turns):
                    for row in range(np.uint64(start), np.uint64(stop)):
                        slope = widened(load(gradient, row * columns + column, width), np.int16)
                        slope -= filled(np.int16(ZERO), width)
                        for turn in range(turns):
                            group = np.uint64(min(first + turn, last))
                            for tree in range(GROUP):
                                at = (turn * GROUP + tree) * tree_size
                                add_to(totals, at + codes[group, row, tree] * width, slope)
                    for slot in range(min(turns, len(codes) - first) * GROUP):
                        book = books[first + slot // GROUP, slot % GROUP]
                        for leaf in range(by_table.shape[1] if book >= 0 else 0):
                            total = widened(
                                load(totals, slot * tree_size + leaf * width, width), np.float32
                            )
                            at = (book * by_table.shape[1] + leaf) * columns + column
                            add_to(by_table, at, total * filled(unit, width))
                    totals[:] = 0
            start = stop

    @njit(cache=True, nogil=True)
    def take_differences(packed: np.ndarray, sides: np.ndarray, differences: np.ndarray) -> None:
        """For each leaf and level, the row on the right less the row on the left.

        The last step of a leaf's takes out what the gradient's offset will add.
        """
        offsets, zeros = differences.view(BYTE_SUM), filled(BYTE_SUM(0), _SUM_LANES)
        for panel in range(len(packed)):
            for slot in range(len(sides)):
                rows = packed[panel, slot]
                for leaf in range(sides.shape[1]):
                    pairs, total = sides[slot, leaf], zeros
                    at = (panel * len(sides) + slot) * tree_bytes + leaf * leaf_bytes
                    for step in range(steps):
                        both = _levels(rows, pairs, 1, step) - _levels(rows, pairs, 0, step)
                        store(differences, at + STEP_BYTES * step, both)
                        total = add_products(total, filled(np.uint8(ZERO), STEP_BYTES), both)
                    store(offsets, (at >> _SUM_SHIFT) + _SUM_LANES * steps, zeros - total)

    @njit(cache=True, nogil=True)
    def decision_gradients(
        codes: np.ndarray,
        gradient: np.ndarray,
        differences: np.ndarray,
        first_group: int,
        trees: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, bool],
        by_read: np.ndarray,
    ) -> None:
        """What each decision costs, as the gradient times its difference, passed to its input."""
        read, sources, values, triangles, by_level = trees
        (windows, columns), positions = gradient.shape, len(sources)
        for start in range(0, windows, _BLOCK):
            stop = min(windows, start + _BLOCK)
            for index in range(len(codes)):
                group, position = divmod(index, positions)
                own, pixels = codes[index, start:stop], sources[position, start:stop]
                x, by_x, splits = read[group], by_read[group], values[group, position]
                peak, fall = load(triangles[group], 0, LANES), load(triangles[group], LANES, LANES)
                words, bounds = own.ravel().view(np.uint32), values_at(splits, 0)
                for panel in range(len(differences)):
                    rows = differences[panel, GROUP * (first_group * positions + index) :]
                    offsets = rows.ravel()[STEP_BYTES * steps :].view(BYTE_SUM)
                    for row in range(np.uint64(stop - start)):
                        a = own[row, 0] * leaf_bytes
                        b = own[row, 1] * leaf_bytes + tree_bytes
                        c = own[row, 2] * leaf_bytes + 2 * tree_bytes
                        d = own[row, 3] * leaf_bytes + 3 * tree_bytes
                        sa = load(offsets, a >> _SUM_SHIFT, _SUM_LANES)
                        sb = load(offsets, b >> _SUM_SHIFT, _SUM_LANES)
                        sc = load(offsets, c >> _SUM_SHIFT, _SUM_LANES)
                        sd = load(offsets, d >> _SUM_SHIFT, _SUM_LANES)
                        at = (start + np.int64(row)) * columns + panel * width
                        for step in range(steps):
                            pull = load_repeated(gradient, at + STEP * step, STEP, STEP_BYTES)
                            part = STEP_BYTES * step
                            sa = add_products(sa, pull, load(rows, a + part, STEP_BYTES))
                            sb = add_products(sb, pull, load(rows, b + part, STEP_BYTES))
                            sc = add_products(sc, pull, load(rows, c + part, STEP_BYTES))
                            sd = add_products(sd, pull, load(rows, d + part, STEP_BYTES))
                        costs = run_sums(word_sums(sa), word_sums(sb), word_sums(sc), word_sums(sd))
                        if not by_level:
                            bounds = values_at(splits, np.int64(words[row]))
                        at = pixels[row] * LANES
                        slopes = slopes_at(load(x, at, LANES) - bounds, peak, fall)
                        add_to(by_x, at, widened(costs, np.float32) * slopes)

    return TableKernels(pack, add_rows, spread_gradient, take_differences, decision_gradients)
