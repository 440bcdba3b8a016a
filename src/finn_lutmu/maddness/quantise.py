"""Rounds a real table to unsigned integers, with a scale and an offset for each column."""

from dataclasses import dataclass

import numpy as np

from finn_lutmu.maddness.regression import RealTable

_CLIP_FRACTIONS = np.geomspace(0.12, 1.0, 12)


@dataclass(frozen=True)
class IntegerTable:
    """The target is close to `scales * (sum of the chosen entries) + offsets`."""

    entries: np.ndarray  # (codebooks, leaves, outputs), in [0, 2**bits)
    scales: np.ndarray  # (outputs,)
    offsets: np.ndarray  # (outputs,)


def quantise_table(table: RealTable, bits: int, shift_only: bool = False) -> IntegerTable:
    """With `shift_only`, all columns share one scale of 1, 2, 4, ..., which is only wiring."""
    top = 2**bits - 1
    scales = _choose_scales(table, top, shift_only)
    entries = _round_with_feedback(table, _grid_origins(table, scales * top), scales, top)
    entries -= entries.min(axis=1, keepdims=True)  # narrower sums, at no cost
    mean_sums = np.einsum("ck,ckm->m", table.leaf_shares, entries)
    return IntegerTable(entries.astype(np.int32), scales, table.target_means - scales * mean_sums)


def _grid_origins(table: RealTable, span: np.ndarray) -> np.ndarray:
    """The value of entry 0 in each (codebook, column): centred on the mean, wasting no range."""
    means = np.einsum("ck,ckm->cm", table.leaf_shares, table.entries)
    from_below, from_above = table.entries.min(axis=1), table.entries.max(axis=1) - span
    limits = np.minimum(from_below, from_above), np.maximum(from_below, from_above)
    return np.clip(means - span / 2, *limits)[:, None, :]


def _choose_scales(table: RealTable, top: int, shift_only: bool) -> np.ndarray:
    unclipped = np.maximum(np.ptp(table.entries, axis=1).max(axis=0), 1e-3) / top
    if shift_only:
        shifts = np.arange(max(0, int(np.ceil(np.log2(unclipped.max())))) + 1)
        candidates = np.outer(2.0**shifts, np.ones_like(unclipped))
    else:
        candidates = np.outer(_CLIP_FRACTIONS, unclipped)
    errors = np.empty_like(candidates)
    for error, scales in zip(errors, candidates, strict=True):
        steps = (table.entries - _grid_origins(table, scales * top)) / scales
        missed = steps - np.clip(np.rint(steps), 0, top)
        error[:] = np.einsum("ck,ckm->m", table.leaf_shares, missed**2) * scales**2
    if shift_only:
        return candidates[errors.sum(axis=1).argmin()]
    return candidates[errors.argmin(axis=0), np.arange(len(unclipped))]


def _round_with_feedback(
    table: RealTable, origins: np.ndarray, scales: np.ndarray, top: int
) -> np.ndarray:
    """Babai's nearest plane: entries still to be rounded make up for those already rounded."""
    codebooks, leaves, outputs = table.entries.shape
    steps = ((table.entries - origins) / scales).reshape(-1, outputs)
    rounded, errors = np.empty_like(steps), np.zeros_like(steps)
    factor = table.cholesky
    for book in reversed(range(codebooks)):
        start, stop = book * leaves, (book + 1) * leaves
        from_later_books = factor[stop:, start:stop].T @ errors[stop:]
        for row in reversed(range(start, stop)):
            carried = from_later_books[row - start] + factor[row:stop, row] @ errors[row:stop]
            rounded[row] = np.clip(np.rint(steps[row] - carried / factor[row, row]), 0, top)
            errors[row] = rounded[row] - steps[row]
    return rounded.reshape(table.entries.shape)
