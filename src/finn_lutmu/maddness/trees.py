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


def blocks_of_length(inputs: int, length: int) -> list[np.ndarray]:
    """Consecutive inputs for each codebook. The last may be shorter."""
    return np.split(np.arange(inputs), range(length, inputs, length))


def blocks_by_count(inputs: int, codebooks: int) -> list[np.ndarray]:
    """Consecutive inputs for each codebook, with lengths that differ by at most one."""
    return np.array_split(np.arange(inputs), codebooks)
