"""The LUT-MU's training loops for the CPU.

They are serial: numba takes a minute to compile them in parallel form, for a small share of a step.
"""

import numpy as np
from numba import njit


@njit(cache=True, nogil=True)
def neighbour_leaves(
    x: np.ndarray, dims: np.ndarray, values: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    """(rows, codebooks, depth + 1): the leaf reached if each decision flipped, then the own."""
    codebooks, depth = dims.shape
    leaves = np.empty((len(x), codebooks, depth + 1), np.uint8)
    for row in range(len(x)):
        for book in range(codebooks):
            leaves[row, book, depth] = codes[row, book]
            for flipped in range(depth):
                code = (np.int64(codes[row, book]) >> (depth - 1 - flipped)) ^ 1
                for level in range(flipped + 1, depth):
                    split = values[book, (1 << level) - 1 + code]
                    code = 2 * code + (x[row, dims[book, level]] > split)
                leaves[row, book, flipped] = code
    return leaves


@njit(cache=True, nogil=True, fastmath=True)
def leaf_losses(leaves: np.ndarray, table: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """To first order, what each of these leaves adds to the loss. No other leaf is touched."""
    losses = np.empty(leaves.shape, np.float32)
    for book in range(leaves.shape[1]):
        for row in range(len(leaves)):
            own = gradient[row]
            for place in range(leaves.shape[2]):
                entries, total = table[book, leaves[row, book, place]], np.float32(0)
                for column in range(len(own)):
                    total += own[column] * entries[column]
                losses[row, book, place] = total
    return losses


@njit(cache=True, nogil=True)
def mark_leaves(codes: np.ndarray, one: np.ndarray, marks: np.ndarray) -> None:
    """Set the leaves reached in `marks`, (rows, codebooks, leaves). bfloat16 comes as raw bits."""
    for row in range(len(codes)):
        for book in range(codes.shape[1]):
            marks[row, book, codes[row, book]] = one[0]


@njit(cache=True, nogil=True)
def take_leaves(by_leaf: np.ndarray, leaves: np.ndarray) -> np.ndarray:
    taken = np.empty(leaves.shape, by_leaf.dtype)
    for row in range(len(leaves)):
        for book in range(leaves.shape[1]):
            for place in range(leaves.shape[2]):
                taken[row, book, place] = by_leaf[row, book, leaves[row, book, place]]
    return taken


@njit(cache=True, nogil=True, fastmath=True)
def decision_gradients(
    x: np.ndarray,
    dims: np.ndarray,
    values: np.ndarray,
    widths: np.ndarray,
    codes: np.ndarray,
    losses: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Gradients of x and of the split values: what a flip would cost, times the surrogate slope."""
    codebooks, depth = dims.shape
    by_input = np.zeros(x.shape, np.float32)
    by_value = np.zeros(values.shape, np.float32)
    for row in range(len(x)):
        for book in range(codebooks):
            code = np.int64(codes[row, book])
            for level in range(depth):
                node = (1 << level) - 1 + (code >> (depth - level))
                direction = np.float32(1 - 2 * ((code >> (depth - 1 - level)) & 1))
                cost = direction * (losses[row, book, level] - losses[row, book, depth])
                width = widths[book, level]
                distance = (x[row, dims[book, level]] - values[book, node]) / width
                damping = np.float32(1) + distance * distance
                pull = cost / (width * damping * damping)
                by_input[row, dims[book, level]] += pull
                by_value[book, node] -= pull
    return by_input, by_value
