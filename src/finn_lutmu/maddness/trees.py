"""Balanced decision trees, one for each codebook."""

from dataclasses import dataclass

import numpy as np

from finn_lutmu.maddness import kernels

MAX_DEPTH = 6


@dataclass(frozen=True)
class Trees:
    """Level i of tree c reads input `split_dims[c, i]` and goes right if it is greater than the
    node's split value. Nodes are stored level by level, and the root gives the code's top bit.
    """

    split_dims: np.ndarray  # (codebooks, depth)
    split_values: np.ndarray  # (codebooks, 2**depth - 1)

    @property
    def depth(self) -> int:
        return self.split_dims.shape[1]

    @property
    def has_level_values(self) -> bool:
        """Whether all nodes of a level have one split value. Then no decision waits for another."""
        firsts = np.repeat(2 ** np.arange(self.depth) - 1, 2 ** np.arange(self.depth))
        return bool((self.split_values == self.split_values[:, firsts]).all())

    def encode(self, x: np.ndarray) -> np.ndarray:
        """(..., inputs) -> (..., codebooks), the leaf reached in each tree."""
        if self.split_dims.max() >= x.shape[-1]:
            raise ValueError(f"the trees read past the {x.shape[-1]} inputs given")
        codes = kernels.encode(
            np.ascontiguousarray(x, np.float32).reshape(-1, x.shape[-1]),
            np.ascontiguousarray(self.split_dims, np.int64),
            np.ascontiguousarray(self.split_values, np.float32),
        )
        return codes.reshape(*x.shape[:-1], len(self.split_dims))


def repeated_dims(dims: np.ndarray, positions: int, channels: int) -> np.ndarray:
    """One pixel's (trees, depth) split dimensions, as those of a window of such pixels."""
    starts = channels * np.arange(positions)
    return (starts[:, None, None] + dims).reshape(-1, dims.shape[1])


def blocks_of_length(inputs: int, length: int) -> list[np.ndarray]:
    """Consecutive inputs for each codebook. The last may be shorter."""
    return np.split(np.arange(inputs), range(length, inputs, length))


def blocks_by_count(inputs: int, codebooks: int) -> list[np.ndarray]:
    """Consecutive inputs for each codebook, with lengths that differ by at most one."""
    return np.array_split(np.arange(inputs), codebooks)
