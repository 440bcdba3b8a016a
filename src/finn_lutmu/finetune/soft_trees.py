"""Trees whose decisions pass gradients, and their look-up in plain torch, for any device.

The forward pass takes hard decisions. Backwards, a decision acts as a ramp from the table row on
its left to the row on its right. The ramp's slope is a triangle around the split value.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from finn_lutmu.graph.windows import Windows


class SoftTrees(NamedTuple):
    """The trees of one layer. Codebook `p * trees + t` is tree t at window position p."""

    dims: Tensor  # (trees, depth): the channel that each level reads
    values: Tensor  # (codebooks, leaves, depth): the split values on the way to each leaf
    widths: Tensor  # (trees, depth): half the base of each level's triangle
    sides: Tensor  # (codebooks, leaves, depth, 2): the leaves left and right of each decision


def nodes_on_paths(depth: int) -> np.ndarray:
    """(leaves, depth): the node that the way to each leaf passes at each level."""
    leaves, levels = np.arange(2**depth)[:, None], np.arange(depth)
    return 2**levels - 1 + (leaves >> (depth - levels))


def sides_of_decisions(dims: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`SoftTrees.sides`, from (codebooks, depth) dims and (codebooks, nodes) values.

    The other levels keep their decisions, except for later ones that read the same input. Those
    see it just below or just above the split value.
    """
    books, depth = np.arange(len(dims))[:, None, None], dims.shape[1]
    leaves = np.arange(2**depth)[:, None]
    sides = np.empty((len(dims), 2**depth, depth, 2), np.int64)
    for level in range(depth):
        path = np.tile(2 * (leaves >> (depth - level)) + (0, 1), (len(dims), 1, 1))
        x = values[books, 2**level - 1 + path // 2] + (-0.25, 0.25)
        for later in range(level + 1, depth):
            same = (dims[:, later] == dims[:, level])[:, None, None]
            kept = leaves >> (depth - 1 - later) & 1
            path = 2 * path + np.where(same, x > values[books, 2**later - 1 + path], kept)
        sides[:, :, level] = path
    return sides


def look_up_densely(x: Windows, trees: SoftTrees, table: Tensor) -> Tensor:
    """(windows, outputs), as a product of one-hot codes and the table."""
    books, depth = torch.arange(len(table), device=table.device), trees.dims.shape[1]
    read = x.over(x.image[..., trees.dims.flatten()]).unfold().reshape(-1, len(table), depth)
    leaves = torch.zeros(read.shape[:2], dtype=torch.int64, device=table.device)
    for level in range(depth):
        right = read[..., level] > trees.values[books, leaves, level]
        leaves = leaves + (right.long() << (depth - 1 - level))
    marks = functional.one_hot(leaves, table.shape[1]).to(table.dtype)
    if read.requires_grad:
        widths, sides = trees.widths.repeat(x.positions, 1), trees.sides[books, leaves]
        nearness = 1 - (read.detach() - trees.values[books, leaves]).abs() / widths
        ramps = (read - read.detach()) * nearness.clamp(min=0) / widths
        marks = marks.scatter_add(2, sides[..., 1], ramps).scatter_add(2, sides[..., 0], -ramps)
    return marks.flatten(1) @ table.flatten(0, 1)
