"""Draws overlapping codebooks for a perceptron's layer.

Each level of a tree tests one *feature*: whether an input is above a value. More codebooks are
drawn than any design keeps, and training chooses among them.
"""

import math
from typing import NamedTuple

import numpy as np

from finn_lutmu.maddness.trees import Trees

_USES = 1.8  # the codebooks that a feature is in, on average
_FEWEST_CODEBOOKS, _MOST_CODEBOOKS = 32, 192
_LEAST_DEVIATION = 0.1  # of a feature that counts as varying
TABLE_INPUTS = 64  # up to here, inputs are columns of a table, and any two may belong together
_ROWS = 8192


class Features(NamedTuple):
    inputs: np.ndarray  # (features,): the input that each tests
    values: np.ndarray  # (features,): it is set where that input is greater

    def of(self, x: np.ndarray) -> np.ndarray:
        return x[:, self.inputs] > self.values


def draw_trees(
    x: np.ndarray,
    features: Features,
    depth: int,
    by_neighbours: bool,
    random: np.random.Generator,
) -> Trees:
    """Trees with one split value for each level.

    Args:
        x: Sample inputs, (rows, inputs).
        features: What the levels may test.
        depth: The levels of a tree.
        by_neighbours: Whether a tree reads inputs that vary together. In an image those are
            neighbouring pixels, whatever the layout.
        random: The source of all choices.
    """
    bits = features.of(x[:_ROWS]).astype(np.float32)
    deviations = bits.std(axis=0)
    worth = deviations**2 + 1e-9
    count = math.ceil(_USES * (deviations > _LEAST_DEVIATION).sum() / depth)
    affinity = np.ones((len(worth), len(worth)), np.float32)
    if by_neighbours and x.shape[1] > TABLE_INPUTS:
        standard = (bits - bits.mean(axis=0)) / np.maximum(deviations, 1e-3)
        affinity = (standard.T @ standard / len(bits)).clip(0) ** 3 + 1e-5
        affinity[features.inputs[:, None] == features.inputs] *= 0.1

    uses, chosen = np.zeros(len(worth)), []
    for _ in range(int(np.clip(count, _FEWEST_CODEBOOKS, _MOST_CODEBOOKS))):
        odds = worth / (1 + uses) ** 2
        first = random.choice(len(odds), p=odds / odds.sum())
        odds *= affinity[first]
        odds[first] *= 1e-12
        few = len(odds) < depth
        others = random.choice(len(odds), depth - 1, replace=few, p=odds / odds.sum())
        chosen.append([first, *others])
        uses[chosen[-1]] += 1
    levels = np.array(chosen)
    by_node = np.repeat(features.values[levels], 2 ** np.arange(depth), axis=1)
    return Trees(features.inputs[levels].astype(np.int64), by_node.astype(np.int64))
