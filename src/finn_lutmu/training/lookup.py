"""A table look-up that gradients pass through.

The forward pass takes hard decisions. Backwards, a decision's gradient is the difference that
flipping it would make, times a bump around its split value: 1 / (w (1 + (distance / w)^2)^2).
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from finn_lutmu.maddness.kernels import aggregate, encode, scatter_rows
from finn_lutmu.training import kernels


class SoftTrees(NamedTuple):
    dims: Tensor  # (codebooks, depth)
    values: Tensor  # (codebooks, nodes), real
    widths: Tensor  # (codebooks, depth), of each level's bump


def _array(tensor: Tensor) -> np.ndarray:
    tensor = tensor.detach().contiguous()
    return (tensor.view(torch.int16) if tensor.dtype == torch.bfloat16 else tensor).numpy()


def _encode(context: Any, x: Tensor, trees: SoftTrees) -> np.ndarray:
    context.x, context.trees = _array(x), [_array(part) for part in trees]
    context.codes = encode(context.x, *context.trees[:2])
    return context.codes


def _neighbours(context: Any) -> np.ndarray:
    return kernels.neighbour_leaves(context.x, *context.trees[:2], context.codes)


def _through_decisions(context: Any, losses: np.ndarray) -> tuple[Tensor, Tensor]:
    by_input, by_value = kernels.decision_gradients(
        context.x, *context.trees, context.codes, losses
    )
    return torch.from_numpy(by_input), torch.from_numpy(by_value)


class _SparseLookup(torch.autograd.Function):
    """Touches depth + 1 rows of each codebook, where a dense product touches all 2**depth."""

    @staticmethod
    def forward(context: Any, x: Tensor, values: Tensor, table: Tensor, trees: SoftTrees) -> Tensor:
        context.table = _array(table)
        return torch.from_numpy(aggregate(_encode(context, x, trees), context.table))

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        gradient, table = _array(gradients[0]), context.table
        by_table = torch.zeros(table.shape)
        scatter_rows(context.codes, gradient, by_table.numpy())
        if not any(context.needs_input_grad[:2]):
            return None, None, by_table, None
        losses = kernels.leaf_losses(_neighbours(context), table, gradient)
        return *_through_decisions(context, losses), by_table, None


class _OneHotLeaves(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, x: Tensor, values: Tensor, trees: SoftTrees, dtype: torch.dtype
    ) -> Tensor:
        marks = torch.zeros(len(x), len(values), values.shape[1] + 1, dtype=dtype)
        one = _array(torch.ones(1, dtype=dtype))
        kernels.mark_leaves(_encode(context, x, trees), one, _array(marks))
        return marks

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        taken = torch.from_numpy(kernels.take_leaves(_array(gradients[0]), _neighbours(context)))
        losses = _array(taken.view(gradients[0].dtype).float())
        return *_through_decisions(context, losses), None, None


def one_hot_leaves_in_torch(x: Tensor, trees: SoftTrees) -> Tensor:
    """The same values and gradients on any device: a product of the decisions on each path."""
    read = x[:, trees.dims]  # (rows, codebooks, depth)
    reached = x.new_ones(len(x), len(trees.dims), 1)
    for level in range(trees.dims.shape[1]):
        distance = read[..., level, None] - trees.values[:, 2**level - 1 : 2 ** (level + 1) - 1]
        fixed, width = distance.detach(), trees.widths[:, level, None]
        right = (fixed > 0) + (distance - fixed) / (width * (1 + (fixed / width) ** 2) ** 2)
        reached = torch.stack([reached * (1 - right), reached * right], dim=-1).flatten(2)
    return reached


def one_hot_leaves(x: Tensor, trees: SoftTrees, dtype: torch.dtype) -> Tensor:
    """(rows, inputs) -> (rows, codebooks, leaves)"""
    if x.is_cpu:
        return _OneHotLeaves.apply(x, trees.values, trees, dtype)
    return one_hot_leaves_in_torch(x, trees).to(dtype)


def look_up(x: Tensor, trees: SoftTrees, table: Tensor) -> Tensor:
    """(rows, inputs) -> (rows, outputs)"""
    if x.is_cpu:
        return _SparseLookup.apply(x, trees.values, table, trees)
    return one_hot_leaves_in_torch(x, trees).flatten(1) @ table.flatten(0, 1)
