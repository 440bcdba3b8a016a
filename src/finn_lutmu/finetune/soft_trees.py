"""Trees whose decisions pass gradients, and their look-up in plain torch, for any device.

The forward pass takes hard decisions. Backwards, a decision's gradient is the difference that
flipping it would make, times a bump around its split value: 1 / (w (1 + (distance / w)^2)^2).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from finn_lutmu.graph.windows import Windows


class SoftTrees(NamedTuple):
    dims: Tensor  # (codebooks, depth)
    values: Tensor  # (codebooks, nodes), real
    widths: Tensor  # (codebooks, depth), of each level's bump


def one_hot_leaves(x: Tensor, trees: SoftTrees) -> Tensor:
    """(rows, inputs) -> (rows, codebooks, leaves): a product of the decisions on each path."""
    read = x[:, trees.dims]  # (rows, codebooks, depth)
    reached = x.new_ones(len(x), len(trees.dims), 1)
    for level in range(trees.dims.shape[1]):
        distance = read[..., level, None] - trees.values[:, 2**level - 1 : 2 ** (level + 1) - 1]
        fixed, width = distance.detach(), trees.widths[:, level, None]
        right = (fixed > 0) + (distance - fixed) / (width * (1 + (fixed / width) ** 2) ** 2)
        reached = torch.stack([reached * (1 - right), reached * right], dim=-1).flatten(2)
    return reached


def look_up_densely(x: Windows, trees: SoftTrees, table: Tensor) -> Tensor:
    marks = one_hot_leaves(x.image.flatten(0, -2), trees).view(*x.image.shape[:-1], -1)
    return x.over(marks).times(table.flatten(0, 1)).flatten(0, -2)
