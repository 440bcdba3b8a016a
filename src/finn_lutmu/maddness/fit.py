"""From sample inputs to trees and a table."""

from collections.abc import Iterable, Sequence
from itertools import cycle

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
    of a window. The table then has the codebooks of each position in turn. `trees` are those of
    one pixel, which all positions share, or those of the whole window.
    """
    count, channels = len(blocks), product.x.shape[1]
    by_position = product.weights.reshape(-1, channels, product.weights.shape[1])
    centroids = [
        leaf_centroids(product.x, Trees(trees.split_dims[:count], values), blocks)
        for values in trees.split_values.reshape(-1, count, trees.split_values.shape[1])
    ]
    prior = np.stack(
        [
            centroid @ weights[block]
            for weights, own in zip(by_position, cycle(centroids))
            for centroid, block in zip(own, blocks, strict=True)
        ]
    )
    regression = TableRegression(len(prior), trees.depth, prior.shape[2])
    for codes, targets in batches:
        regression.add(codes, targets)
    return regression.solve(prior)
