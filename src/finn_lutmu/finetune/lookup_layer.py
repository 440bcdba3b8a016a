"""The trainable stand-in for a LUT-MU."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from qonnx.core.datatype import BaseDataType, DataType
from torch import Tensor, nn

from finn_lutmu.finetune.activation import TrainableActivation
from finn_lutmu.finetune.integers import Integers, RoundThrough
from finn_lutmu.finetune.layers import TwinLayer, exported, merged_columns
from finn_lutmu.finetune.lookup import as_windows, look_up
from finn_lutmu.finetune.soft_trees import SoftTrees
from finn_lutmu.finetune.tuning import Tuning
from finn_lutmu.graph.ops.base import to_tensor
from finn_lutmu.graph.ops.matrix import LookupLayer
from finn_lutmu.graph.windows import Value
from finn_lutmu.training.optimiser import PooledAdam, Trained
from finn_lutmu.unit.definition import Activation, Rescale


class TwinTrees(nn.Module):
    dims: Tensor
    initial_values: Tensor
    deviations: Tensor

    def __init__(
        self, dims: np.ndarray, values: np.ndarray, kind: BaseDataType, tuning: Tuning
    ) -> None:
        super().__init__()
        self._step = 2 if kind == DataType["BIPOLAR"] else 1
        self._range, self._tuning = (kind.min(), kind.max() - 0.01), tuning
        self._calibrated = False
        self.register_buffer("dims", torch.tensor(dims, dtype=torch.int64))
        self.register_buffer("initial_values", to_tensor(values + self._step / 2))
        self.register_buffer("deviations", torch.ones(dims.shape))
        self.moves = nn.Parameter(torch.zeros(values.shape), requires_grad=kind.bitwidth() > 1)
        self._levels = [level for level in range(dims.shape[1]) for _ in range(2**level)]

    def values(self) -> Tensor:
        if not (self.moves.requires_grad and self._calibrated):
            return self.initial_values
        return self.initial_values + self.moves * self.deviations[:, self._levels]

    def forward(self, rows: Tensor) -> SoftTrees:
        if self.training and not self._calibrated:
            self.deviations.copy_(rows.detach().std(0, correction=0)[self.dims].clamp(min=0.5))
            self._calibrated = True
        # No narrower than the gap between two input values, which would hide every neighbour.
        widths = (self._tuning.bump_width * self.deviations).clamp(min=self._step)
        return SoftTrees(self.dims, self.values(), widths)

    def constrain(self) -> None:
        """A split value outside the inputs' range would get no more gradient to come back on."""
        if self.moves.requires_grad:
            deviations = self.deviations[:, self._levels]
            self.moves.data.clamp_(
                *((end - self.initial_values) / deviations for end in self._range)
            )


class TwinLookupLayer(TwinLayer):
    def __init__(self, op: LookupLayer, tuning: Tuning) -> None:
        super().__init__()
        self._op, self._tuning, self._shape = op, tuning, op.batch_shape(op.outputs[0])
        self._unit = unit = op.unit
        top = 2**unit.table_bits - 1
        lifts = (top - unit.table.max(axis=1, keepdims=True)) // 2  # room to move both ways
        self.table = Integers(unit.table + lifts, 0, top)
        self.trees = TwinTrees(
            unit.trees.split_dims, unit.trees.split_values, unit.input_type, tuning
        )

        lift = lifts.sum(axis=(0, 1))
        if isinstance(unit.finish, Activation):
            thresholds = np.ceil(unit.finish.thresholds) + lift[:, None]
            lifted = replace(unit.finish, thresholds=thresholds)
            self.activation = TrainableActivation(lifted, True, tuning.margin)
        else:
            self._offsets = unit.finish.offsets - lift * 2**unit.finish.shift
            self._offset_unit = 2**unit.finish.shift * top
            self.offset_moves = nn.Parameter(torch.zeros(len(lift)))

    def _offsets_now(self) -> Tensor:
        moved = RoundThrough.apply(self.offset_moves, 0, self._offset_unit)
        return moved + moved.new_tensor(self._offsets)

    def _sums(self, x: Value) -> Tensor:
        windows = as_windows(x, self._unit.positions)
        sums = look_up(windows, self.trees(windows.image.flatten(0, -2)), self.table())
        return sums if self.training else sums.round()  # a GPU's convolution may be inexact

    def forward(self, x: Value) -> Tensor:
        sums, finish = self._sums(self._op.as_vectors(x)).reshape(self._shape), self._unit.finish
        if isinstance(finish, Rescale):
            return sums * 2**finish.shift + self._offsets_now()
        assert self.activation is not None
        return self.activation(sums)

    def rates(self) -> list[Trained]:
        tuning = self._tuning
        rule = partial(PooledAdam, sharing=tuning.leaf_sharing)
        rates = [
            Trained(self.table.latent, tuning.table_rate, rule),
            Trained(self.trees.moves, tuning.split_rate),
            *self._activation_rates(tuning),
        ]
        return rates if self.activation else [*rates, Trained(self.offset_moves, tuning.norm_rate)]

    def constrain(self) -> None:
        self.table.constrain()
        self.trees.constrain()

    def write_back(self, op: LookupLayer, columns: np.ndarray) -> None:
        whole, table = op.unit, exported(self.table()).astype(np.int32)
        floors = table.min(axis=1, keepdims=True)  # taken out again, for narrower sums
        floor = floors.sum(axis=(0, 1))
        finish: Activation | Rescale
        if isinstance(whole.finish, Activation):
            thresholds = self._thresholds(whole.finish, columns)
            thresholds[columns] = np.ceil(thresholds[columns]) - floor[:, None]
            finish = replace(whole.finish, thresholds=thresholds)
        else:
            offsets = exported(self._offsets_now()).astype(np.int64) + floor * 2**whole.finish.shift
            finish = replace(
                whole.finish, offsets=merged_columns(whole.finish.offsets, offsets, columns, 0)
            )
        values = np.floor(exported(self.trees.values())).astype(np.int32)
        trees = (
            replace(whole.trees, split_values=values)
            if self.trees.moves.requires_grad
            else whole.trees
        )
        table = merged_columns(whole.table, table - floors, columns, 2)
        op.store(replace(whole, trees=trees, table=table, finish=finish))
