"""Grows trees that keep the error of `x @ weights` small, not the error of x."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from finn_lutmu.maddness import kernels
from finn_lutmu.maddness.trees import Trees

_MAX_BINS = 256


class Product(NamedTuple):
    """Sample inputs of a matrix product, all whole numbers."""

    x: np.ndarray  # (rows, inputs)
    weights: np.ndarray  # (inputs, outputs)


class _Sapling:
    """One codebook's tree while it grows."""

    def __init__(self, product: Product, block: np.ndarray, lowest: int, highest: int) -> None:
        x = product.x.take(block, axis=1).astype(np.float64)
        self._lowest = lowest
        self._bin_width = (highest - lowest) // _MAX_BINS + 1
        self._bin_count = (highest - lowest) // self._bin_width + 1
        self._bins = ((x - lowest) / self._bin_width).astype(np.uint8).T.copy()
        # A square root of W W^T gives the distances of x W in only as many columns as x has.
        weights = product.weights[block].astype(np.float64)
        strengths, directions = np.linalg.eigh(weights @ weights.T)
        root = directions * np.sqrt(np.maximum(strengths, 0))
        self._effects = x @ np.pad(root, ((0, 0), (0, -len(block) % 8)))
        self._nodes = np.zeros(len(x), np.uint8)
        self.split_values: list[int] = []

    def gains(self) -> np.ndarray:
        """The error that each dimension would remove as the next level."""
        node_count = len(self.split_values) + 1
        gains, self._cuts = kernels.best_splits(
            self._bins, self._bin_count, self._effects, self._nodes, node_count
        )
        return gains.sum(axis=1)

    def split(self, dim: int) -> None:
        cuts = self._cuts[dim]
        # A node with nothing to split copies its siblings: 1-bit inputs then all split alike.
        usable = cuts[cuts >= 0]
        cuts = np.where(cuts >= 0, cuts, int(np.median(usable)) if len(usable) else 0)
        self._nodes = 2 * self._nodes + (self._bins[dim] > cuts[self._nodes]).astype(np.uint8)
        self.split_values += (self._lowest + (cuts + 1) * self._bin_width - 1).tolist()


def _bisecting_values(lowest: int, highest: int, depth: int) -> list[int]:
    """Split values, root first, that halve the range at each level."""
    spans, values = [(lowest, highest)], []
    for _ in range(depth):
        middles = [(low + high) // 2 for low, high in spans]
        values += middles
        spans = [
            half
            for (low, high), middle in zip(spans, middles, strict=True)
            for half in ((low, middle), (min(middle + 1, high), high))
        ]
    return values


def learn_trees(
    product: Product,
    blocks: Sequence[np.ndarray],
    depth: int,
    split_dims: np.ndarray | None = None,
    distinct: bool = False,
) -> Trees:
    """Grow a tree on each block of inputs. Given `split_dims`, only the values are chosen.

    With `distinct`, a tree reads no input a second time until it has read its whole block.
    """
    return learn_tied_trees([product], blocks, depth, split_dims, distinct)[0]


def learn_tied_trees(
    products: Sequence[Product],
    blocks: Sequence[np.ndarray],
    depth: int,
    split_dims: np.ndarray | None = None,
    distinct: bool = False,
) -> list[Trees]:
    """Grow trees for several products at once, all with the same split dimensions."""
    ranges = [(int(product.x.min()), int(product.x.max())) for product in products]
    dims = np.empty((len(blocks), depth), np.int64)
    values = np.empty((len(products), len(blocks), 2**depth - 1), np.int64)
    for book, block in enumerate(blocks):
        saplings = [_Sapling(p, block, *span) for p, span in zip(products, ranges, strict=True)]
        uses = np.zeros(len(block))
        for level in range(depth):
            gains = np.sum([sapling.gains() for sapling in saplings], axis=0)
            if split_dims is None:
                ranks = (gains, -uses) if distinct else (-np.sign(uses), gains)  # the last decides
                dim = int(np.lexsort(ranks)[-1])
            else:
                dim = int(np.flatnonzero(block == split_dims[book, level])[0])
            uses[dim] += 1
            dims[book, level] = block[dim]
            for sapling in saplings:
                sapling.split(dim)
        values[:, book] = [sapling.split_values for sapling in saplings]
        # Greedy splits lean towards the common values, and run out of levels for the rare ones.
        # A tree on one input that has a leaf for each of its values can be exact instead.
        for own, (lowest, highest) in zip(values, ranges, strict=True):
            if len(block) == 1 and 2 < highest - lowest < 2**depth:
                own[book] = _bisecting_values(lowest, highest, depth)
    return [Trees(dims, split_values) for split_values in values]


def leaf_centroids(x: np.ndarray, trees: Trees, blocks: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Each leaf's mean input, (leaves, block length). An empty leaf takes its ancestor's."""
    codes = trees.encode(x)
    leaves = 2**trees.depth
    centroids = []
    for book, block in enumerate(blocks):
        sums = np.zeros((1, leaves, len(block)))
        own_codes = np.ascontiguousarray(codes[:, book : book + 1])
        kernels.scatter_rows(own_codes, x.take(block, axis=1).astype(np.float32), sums)
        counts = np.bincount(own_codes[:, 0], minlength=leaves)
        means = np.zeros((1, len(block)))
        for nodes in 2 ** np.arange(trees.depth + 1):
            node_counts = counts.reshape(nodes, -1).sum(axis=1, keepdims=True)
            node_means = sums.reshape(nodes, -1, len(block)).sum(axis=1) / node_counts.clip(1)
            means = np.where(node_counts > 0, node_means, means.repeat(nodes // len(means), axis=0))
        centroids.append(means)
    return centroids
