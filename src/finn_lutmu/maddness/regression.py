"""Solves all codebooks' tables together, by ridge regression on streamed rows."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from finn_lutmu.maddness import kernels

MAX_TABLE_ROWS = 20_000  # codebooks x leaves: their normal equations take 3.2 GB
_PRIOR_ROWS = 30.0  # the ridge: as if each leaf had this many more rows that agree with the prior


@dataclass(frozen=True)
class RealTable:
    """The best real-valued table, and what is needed to judge a departure from it."""

    entries: np.ndarray  # (codebooks, leaves, outputs)
    leaf_shares: np.ndarray  # (codebooks, leaves), the fraction of rows that reach each leaf
    target_means: np.ndarray  # (outputs,)
    cholesky: np.ndarray  # lower triangle L: a departure d costs |L^T d|^2


class TableRegression:
    """Normal equations, whose size does not depend on the number of rows added."""

    def __init__(self, codebooks: int, depth: int, outputs: int) -> None:
        self._leaves = 2**depth
        self._gram = np.zeros((codebooks * self._leaves,) * 2)
        self._sums = np.zeros((codebooks, self._leaves, outputs))

    def add(self, codes: np.ndarray, targets: np.ndarray) -> None:
        kernels.count_leaf_pairs(np.ascontiguousarray(codes.T), self._leaves, self._gram)
        kernels.scatter_rows(
            np.ascontiguousarray(codes), np.ascontiguousarray(targets, np.float32), self._sums
        )

    def solve(self, prior: np.ndarray) -> RealTable:
        """Regress, with an intercept, drawing rare leaves to the prior. This ends the stream."""
        gram, shape = self._gram, self._sums.shape
        del self._gram  # factorised in place
        counts = gram.diagonal().copy()
        rows = counts[: self._leaves].sum()
        means = self._sums[0].sum(axis=0) / rows
        for index, count in enumerate(counts):  # row by row, so as to need no second matrix
            gram[index, : index + 1] -= counts[: index + 1] * (count / rows)
        gram[np.diag_indices_from(gram)] += _PRIOR_ROWS
        right = self._sums.reshape(len(gram), -1) - np.outer(counts, means)
        right += _PRIOR_ROWS * prior.reshape(right.shape)
        upper = scipy.linalg.cholesky(gram.T, overwrite_a=True, check_finite=False)
        entries = scipy.linalg.cho_solve((upper, False), right, check_finite=False)
        return RealTable(entries.reshape(shape), counts.reshape(shape[:2]) / rows, means, upper.T)
