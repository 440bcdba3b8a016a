"""The LUT-MU's training loops for the CPU.

They are serial, as numba takes a minute to compile parallel ones; threads.py shares out their work.
Unsigned indices spare each access a test for a negative one.
"""

import numpy as np
from numba import njit

from finn_lutmu.maddness.vectors import (
    VECTOR_BYTES,
    add,
    load,
    pair_products,
    store,
    sum_of_difference,
    zeros_for,
)

FLIPS_AT_ONCE = 4
_ROWS_AT_ONCE = 128  # the trees' loops run along rows, where no step waits for the one before


@njit(cache=True, nogil=True)
def reach_leaves(x: np.ndarray, dims: np.ndarray, values: np.ndarray, leaves: np.ndarray) -> None:
    """Fill `leaves`, (codebooks, 1 + flips, rows): the leaf reached, then with each flip."""
    depth = dims.shape[1]
    read = np.empty((depth, _ROWS_AT_ONCE), np.float32)
    for start in range(0, len(x), _ROWS_AT_ONCE):
        rows = x[start : start + _ROWS_AT_ONCE]
        count = len(rows)
        for book in range(len(dims)):
            for level in range(depth):
                dim = np.uint64(dims[book, level])
                for row in range(count):
                    read[level, row] = rows[row, dim]
            own = leaves[book, 0, start : start + count]
            for shared in range(min(depth + 1, leaves.shape[1])):  # levels that need no walk
                codes = leaves[book, shared, start : start + count]
                for row in range(count):
                    codes[row] = (own[row] >> (depth - shared)) ^ 1 if shared else 0
                for level in range(shared, depth):
                    splits, inputs = values[book, (1 << level) - 1 :], read[level]
                    for row in range(count):
                        codes[row] = 2 * codes[row] + (inputs[row] > splits[codes[row]])


@njit(cache=True, nogil=True)
def add_rows(codes: np.ndarray, sources: np.ndarray, table: np.ndarray, sums: np.ndarray) -> None:
    """Give each window the sum of a table row for each position and codebook.

    `codes` is (pixels, codebooks), and `sources` has the pixel at each (window, position).
    """
    entries, leaves, columns = table.shape
    starts, books = np.empty(entries, np.int64), codes.shape[1]
    for window in range(len(sources)):
        for position in range(sources.shape[1]):
            pixel = np.uint64(sources[window, position])
            for book in range(books):
                entry = position * books + book
                starts[np.uint64(entry)] = (entry * leaves + codes[pixel, book]) * columns
        for column in range(0, columns, VECTOR_BYTES // table.itemsize):
            total = zeros_for(table)
            for entry in range(entries):
                total = add(total, load(table, starts[entry] + column))
            store(sums, window * columns + column, total)


@njit(cache=True, nogil=True)
def spread_gradient(
    runs: np.ndarray, leaves: np.ndarray, gradient: np.ndarray, by_table: np.ndarray
) -> None:
    """Add each run's gradient to the table rows it read. `runs` is described in runs.py."""
    books, leaf_count, positions, columns = by_table.shape
    for book in range(books):
        for run in range(len(runs)):
            leaf = leaves[book, 0, np.uint64(runs[run, 0])]
            row = ((book * leaf_count + leaf) * positions + runs[run, 1]) * columns
            start = runs[run, 2] * columns
            for at in range(0, runs[run, 3] * columns, VECTOR_BYTES // 4):
                store(by_table, row + at, add(load(by_table, row + at), load(gradient, start + at)))


@njit(cache=True, nogil=True)
def price_flips(
    runs: np.ndarray, leaves: np.ndarray, gradient: np.ndarray, table: np.ndarray, costs: np.ndarray
) -> None:
    """Add what flipping each decision would add to the loss to `costs`, (codebooks, pixels, flips).

    The gradient and the table are int16.
    """
    books, leaf_count, positions, columns = table.shape
    leaf_size = positions * columns
    for book in range(books):
        for first in range(0, costs.shape[2], FLIPS_AT_ONCE):
            own, flipped = leaves[book, 0], leaves[book, first + 1 :]
            prices = costs[book, :, first:]
            for run in range(len(runs)):
                pixel, start = np.uint64(runs[run, 0]), runs[run, 2] * columns
                base = book * leaf_count * leaf_size + runs[run, 1] * columns
                row = base + own[pixel] * leaf_size
                row0 = base + flipped[0, pixel] * leaf_size
                row1 = base + flipped[1, pixel] * leaf_size
                row2 = base + flipped[2, pixel] * leaf_size
                row3 = base + flipped[3, pixel] * leaf_size
                loss = loss0 = loss1 = loss2 = loss3 = zeros_for(costs)
                for at in range(0, runs[run, 3] * columns, VECTOR_BYTES // 2):
                    slope = load(gradient, start + at)
                    loss = add(loss, pair_products(slope, load(table, row + at)))
                    loss0 = add(loss0, pair_products(slope, load(table, row0 + at)))
                    loss1 = add(loss1, pair_products(slope, load(table, row1 + at)))
                    loss2 = add(loss2, pair_products(slope, load(table, row2 + at)))
                    loss3 = add(loss3, pair_products(slope, load(table, row3 + at)))
                prices[pixel, 0] += sum_of_difference(loss0, loss)
                prices[pixel, 1] += sum_of_difference(loss1, loss)
                prices[pixel, 2] += sum_of_difference(loss2, loss)
                prices[pixel, 3] += sum_of_difference(loss3, loss)


@njit(cache=True, nogil=True, fastmath=True)
def round_into(values: np.ndarray, factor: np.float32, whole: np.ndarray) -> None:
    for place in range(len(values)):
        whole[place] = np.int32(np.rint(values[place] * factor))


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def decision_gradients(
    x: np.ndarray,
    dims: np.ndarray,
    values: np.ndarray,
    widths: np.ndarray,
    leaves: np.ndarray,
    costs: np.ndarray,
    cost_unit: np.float32,
) -> tuple[np.ndarray, np.ndarray]:
    """Gradients of x and of the split values: what a flip would cost, times the surrogate slope."""
    depth = dims.shape[1]
    by_input = np.zeros(x.shape, np.float32)
    by_value = np.zeros(values.shape, np.float32)
    for start in range(0, len(x), _ROWS_AT_ONCE):
        stop = min(start + _ROWS_AT_ONCE, len(x))
        for book in range(len(dims)):
            for level in range(depth):
                dim, sharpness = np.uint64(dims[book, level]), np.float32(1) / widths[book, level]
                for row in range(np.uint64(start), np.uint64(stop)):
                    path = (leaves[book, 0, row] + (1 << depth)) >> (depth - 1 - level)
                    node = np.uint64((path >> 1) - 1)
                    distance = (x[row, dim] - values[book, node]) * sharpness
                    damping = np.float32(1) + distance * distance
                    cost = np.float32((1 - 2 * (path & 1)) * costs[book, row, level]) * cost_unit
                    pull = cost * sharpness / (damping * damping)
                    by_input[row, dim] += pull
                    by_value[book, node] -= pull
    return by_input, by_value
