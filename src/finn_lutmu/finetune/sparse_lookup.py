"""The values and gradients of soft_trees.py on the CPU, from the table rows that matter."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from finn_lutmu.finetune import kernels
from finn_lutmu.finetune.runs import Readings, readings_of
from finn_lutmu.finetune.soft_trees import SoftTrees
from finn_lutmu.graph.windows import Windows
from finn_lutmu.maddness.vectors import VECTOR_BYTES
from finn_lutmu.training.threads import in_parts

_INT16, _INT32 = 2**15, 2**31
_FINEST_TABLE = 1023  # larger entries are scaled down to this where they price a flip


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


def _in_whole_vectors(tensor: Tensor) -> np.ndarray:
    missing = -tensor.shape[-1] % (VECTOR_BYTES // tensor.element_size())
    return _array(functional.pad(tensor, (0, missing)) if missing else tensor)


def _rounded(tensor: Tensor, factor: float) -> Tensor:
    whole = torch.empty(tensor.shape, dtype=torch.int16)
    kernels.round_into(_array(tensor).ravel(), np.float32(factor), whole.numpy().ravel())
    return whole


def _reversed(by_position: Tensor) -> Tensor:
    return by_position.flip(0) if len(by_position) > 1 else by_position


def _table_gradient(context: Any, gradient: Tensor) -> Tensor:
    (entries, leaves, columns), books = context.table.shape, len(context.leaves)
    slopes = _in_whole_vectors(gradient)
    by_table = torch.zeros(books, leaves, entries // books, slopes.shape[1])

    def spread(part: slice) -> None:
        for runs in context.blocks:
            kernels.spread_gradient(runs, context.leaves[part], slopes, by_table.numpy()[part])

    in_parts(spread, books, context.size)
    return _reversed(by_table[..., :columns].permute(2, 0, 1, 3)).flatten(0, 1)


def _flip_costs(context: Any, gradient: Tensor) -> tuple[np.ndarray, np.float32]:
    """In whole numbers, which are twice as fast, and with their unit."""
    table, leaves, books = context.table, context.leaves, len(context.leaves)
    coarseness = math.ceil(context.top / _FINEST_TABLE)
    terms = len(table) // books * table.shape[2]
    most = min(_INT16 - 1, _INT32 / terms / math.ceil(context.top / coarseness) - 1)
    unit = max(*(abs(end.item()) for end in gradient.aminmax()), 1e-30) / most
    slopes = _in_whole_vectors(_rounded(gradient, 1 / unit))
    whole = (
        table
        if coarseness == 1 and table.dtype == torch.int16
        else _rounded(table.float(), 1 / coarseness)
    )
    rows = _in_whole_vectors(_reversed(whole.unflatten(0, (-1, books))).permute(1, 2, 0, 3))
    costs = np.zeros((books, len(context.x), leaves.shape[1] - 1), np.int32)

    def price(part: slice) -> None:
        for runs in context.blocks:
            kernels.price_flips(runs, leaves[part], slopes, rows[part], costs[part])

    in_parts(price, books, context.size)
    return costs, np.float32(unit * coarseness)


class _SparseLookup(torch.autograd.Function):
    """Touches depth + 1 rows of each codebook, where a dense product touches all 2**depth.

    On the way back, the kernels take tables as (codebooks, leaves, reversed positions, columns).
    """

    @staticmethod
    def forward(
        context: Any, x: Tensor, values: Tensor, table: Tensor, trees: SoftTrees, readings: Readings
    ) -> Tensor:
        context.x, context.trees = _array(x), [_array(part) for part in trees]
        books, depth = trees.dims.shape
        flips = depth + -depth % kernels.FLIPS_AT_ONCE if any(context.needs_input_grad[:2]) else 0
        context.leaves = np.zeros((books, 1 + flips, len(x)), np.uint8)
        kernels.reach_leaves(context.x, *context.trees[:2], context.leaves)
        codes = np.ascontiguousarray(context.leaves[:, 0].T)

        context.top, context.blocks = max(1, table.max().item()), readings.blocks
        context.table = table.to(torch.int16) if len(table) * context.top < _INT16 else table
        rows, sources = _in_whole_vectors(context.table), readings.sources
        sums = np.empty((len(sources), rows.shape[2]), rows.dtype)
        context.size = sums.size * len(rows)
        in_parts(
            lambda part: kernels.add_rows(codes, sources[part], rows, sums[part]),
            len(sums),
            context.size,
        )
        return torch.from_numpy(sums[:, : table.shape[2]]).float()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        by_table = _table_gradient(context, gradients[0])
        if not any(context.needs_input_grad[:2]):
            return None, None, by_table, None, None
        by_input, by_value = kernels.decision_gradients(
            context.x, *context.trees, context.leaves, *_flip_costs(context, gradients[0])
        )
        return torch.from_numpy(by_input), torch.from_numpy(by_value), by_table, None, None


def look_up_sparsely(x: Windows, trees: SoftTrees, table: Tensor) -> Tensor:
    return _SparseLookup.apply(x.image.flatten(0, -2), trees.values, table, trees, readings_of(x))
