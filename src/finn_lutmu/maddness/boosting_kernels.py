"""The inner loops of boosting, compiled by numba. Callers check shapes; these do not.

A *slope* is a pair: the loss's negative gradient in one score, and its curvature. Both add up over
the rows of a leaf.
"""

import numpy as np
from numba import njit

_kernel = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
_LONGEST_STEP = 3  # of a logit; Newton's own overshoots on a row that is surely wrong
_PLACEMENTS = 12  # of a table's range of entries, that are tried


@_kernel
def leaves_of(bins: np.ndarray, features: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """The leaf of each row, from (features, rows) bins. The first level gives the top bit."""
    leaves = np.zeros(bins.shape[1], np.uint8)
    for level in range(len(features)):
        column, cut = bins[features[level]], np.uint8(cuts[level])
        for row in range(len(leaves)):
            leaves[row] = leaves[row] + leaves[row] + (column[row] > cut)
    return leaves


@_kernel
def slopes_of(
    state: np.ndarray, totals: np.ndarray, targets: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """(rows, 2). The state is a score or, if there are `totals`, its exponential in a softmax."""
    slopes = np.empty((len(weights), 2), np.float32)
    for row in range(len(weights)):
        given = state[row] / totals[row] if len(totals) else state[row]
        miss = targets[row] - given
        curvature = max(given * (1 - given), abs(miss) / _LONGEST_STEP) if len(totals) else 1
        slopes[row, 0], slopes[row, 1] = weights[row] * miss, weights[row] * curvature
    return slopes


@_kernel
def add_entries(
    state: np.ndarray, totals: np.ndarray, leaves: np.ndarray, entries: np.ndarray
) -> None:
    if not len(totals):
        for row in range(len(leaves)):
            state[row] += entries[leaves[row]]
        return
    growth = np.expm1(entries)
    for row in range(len(leaves)):
        change = state[row] * growth[leaves[row]]
        state[row] += change
        totals[row] += change


@_kernel
def leave_out(slopes: np.ndarray, leaves: np.ndarray, entries: np.ndarray) -> None:
    """Move the slopes, to second order, to where the scores would be without these entries."""
    for row in range(len(slopes)):
        slopes[row, 0] += slopes[row, 1] * entries[leaves[row]]


@_kernel
def sum_by_leaf(leaves: np.ndarray, slopes: np.ndarray, count: int) -> np.ndarray:
    sums = np.zeros((count, 2))
    for row in range(len(slopes)):
        sums[leaves[row], 0] += slopes[row, 0]
        sums[leaves[row], 1] += slopes[row, 1]
    return sums


@_kernel
def sampled(slopes: np.ndarray, count: int, start: float) -> tuple[np.ndarray, np.ndarray]:
    """Up to so many rows, drawn by their slopes, and slopes that stand for all rows."""
    sizes = np.abs(slopes[:, 0]) + slopes[:, 1] / 4
    rows, kept = np.empty(count + 1, np.int64), np.empty((count + 1, 2), np.float32)
    scale, taken = count / max(sizes.sum(dtype=np.float64), 1e-30), 0
    for row in range(len(slopes)):
        odds = min(sizes[row] * scale, 1)
        start += odds
        if start >= 1 and taken <= count:
            rows[taken], kept[taken, 0], kept[taken, 1] = (
                row,
                slopes[row, 0] / odds,
                slopes[row, 1] / odds,
            )
            start, taken = start - 1, taken + 1
    return rows[:taken], kept[:taken]


@_kernel
def best_split(
    bins: np.ndarray,
    leaves: np.ndarray,
    slopes: np.ndarray,
    features: np.ndarray,
    charges: np.ndarray,
    ridge: float,
    damping: float,
) -> tuple[int, int]:
    """The (feature, cut) that gains most in all leaves together, less its charge."""
    best, choice = -1e30, (features[0], 0)
    count, cuts = leaves.max() + 1, charges.shape[1]
    for feature in features:
        histogram, column = np.zeros((count, cuts + 1, 2), np.float32), bins[feature]
        for row in range(len(slopes)):
            histogram[leaves[row], column[row], 0] += slopes[row, 0]
            histogram[leaves[row], column[row], 1] += slopes[row, 1]
        gains, below = -charges[feature], np.empty((2, cuts + 1), np.float32)
        for leaf in range(count):
            pull = weight = np.float32(0)
            for cut in range(cuts + 1):
                pull += histogram[leaf, cut, 0]
                weight += histogram[leaf, cut, 1] * np.float32(damping)
                below[0, cut], below[1, cut] = pull, weight
            for cut in range(cuts if weight else 0):
                left = below[0, cut] ** 2 / (below[1, cut] + ridge)
                right = (pull - below[0, cut]) ** 2 / (max(weight - below[1, cut], 0) + ridge)
                gains[cut] += (left + right) / 2
        if gains.max() > best:
            best, choice = gains.max(), (feature, gains.argmax())
    return choice


@_kernel
def round_entries(
    wanted: np.ndarray, weights: np.ndarray, step: float, charges: np.ndarray
) -> tuple[np.ndarray, int]:
    """The entries, whole steps apart, that lose least with the charge for their bits; and these."""
    best, choice = (weights * wanted**2).sum() / 2, (np.zeros_like(wanted), 0)
    for bits in range(1, len(charges)):
        top = 2**bits - 1
        for lowest in np.linspace(max(wanted.min(), -top * step), 0, _PLACEMENTS):
            entries = lowest + step * np.clip(np.rint((wanted - lowest) / step), 0, top)
            loss = (weights * (entries - wanted) ** 2).sum() / 2 + charges[bits]
            if loss < best:
                best, choice = loss, (entries, bits)
        if top * step > wanted.max() - wanted.min():
            break
    return choice
