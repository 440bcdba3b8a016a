"""From sample inputs to trees and a table."""

from collections.abc import Iterable, Sequence

import numpy as np

from finn_lutmu.maddness.learn_trees import Product, leaf_centroids
from finn_lutmu.maddness.regression import RealTable, TableRegression
from finn_lutmu.maddness.trees import Trees


def fit_table(
    product: Product,
    trees: Trees,
    blocks: Sequence[np.ndarray],
    batches: Iterable[tuple[np.ndarray, np.ndarray]],
) -> RealTable:
    """Regress a table on batches of (codes, targets).

    The weights may have several times as many rows as x has columns: one copy for each position
    of a window that shares the trees. The table then has the codebooks of each position in turn.
    """
    centroids = leaf_centroids(product.x, trees, blocks)
    by_position = product.weights.reshape(-1, product.x.shape[1], product.weights.shape[1])
    prior = np.stack(
        [
            centroid @ weights[block]
            for weights in by_position
            for centroid, block in zip(centroids, blocks, strict=True)
        ]
    )
    regression = TableRegression(len(prior), trees.depth, prior.shape[2])
    for codes, targets in batches:
        regression.add(codes, targets)
    return regression.solve(prior)
