"""The trainable stand-in for a LUT-MU."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from finn_lutmu.finetune.activation import TrainableActivation
from finn_lutmu.finetune.integers import Integers, RoundThrough
from finn_lutmu.finetune.layers import TwinLayer, exported, merged_columns
from finn_lutmu.finetune.soft_trees import look_up_densely
from finn_lutmu.finetune.sparse_lookup import look_up_sparsely
from finn_lutmu.finetune.trees import TwinTrees
from finn_lutmu.finetune.tuning import Tuning
from finn_lutmu.graph.ops.base import reshaped
from finn_lutmu.graph.ops.matrix import LookupLayer
from finn_lutmu.graph.windows import Value, Windows
from finn_lutmu.training.optimiser import TableMuon, Trained
from finn_lutmu.unit.definition import Activation, Rescale


class TwinLookupLayer(TwinLayer):
    def __init__(self, op: LookupLayer, tuning: Tuning) -> None:
        super().__init__()
        self._op, self._tuning, self._shape = op, tuning, op.batch_shape(op.outputs[0])
        self._unit = unit = op.unit
        top = 2**unit.table_bits - 1
        tops = top if unit.entry_bits is None else 2 ** unit.entry_bits[:, None, :] - 1
        lifts = (tops - unit.table.max(axis=1, keepdims=True)) // 2  # room to move both ways
        self.table = self._new_table(unit.table + lifts, top, tops)
        self.trees = TwinTrees(op, tuning)

        lift = lifts.sum(axis=(0, 1))
        if isinstance(unit.finish, Activation):
            thresholds = np.ceil(unit.finish.thresholds) + lift[:, None]
            lifted = replace(unit.finish, thresholds=thresholds)
            self.activation = TrainableActivation(lifted, True)
        else:
            self._offsets = unit.finish.offsets - lift * 2**unit.finish.shift
            self._offset_unit = 2**unit.finish.shift * top
            self.offset_moves = nn.Parameter(torch.zeros(len(lift)))

    def _new_table(self, entries: np.ndarray, top: int, tops: np.ndarray | int) -> Integers:
        return Integers(entries, 0, top, None if isinstance(tops, int) else tops)

    def _shift_now(self) -> int:
        assert isinstance(self._unit.finish, Rescale)
        return self._unit.finish.shift

    def _offsets_now(self) -> Tensor:
        moved = RoundThrough.apply(self.offset_moves, 0, self._offset_unit)
        return moved + moved.new_tensor(self._offsets)

    def sums(self, x: Value) -> Tensor:
        x = self._op.as_vectors(x)
        windows = self.trees.as_windows(x)
        vectors = x.view().shape[:3] if isinstance(x, Windows) else x.shape[:-1]
        on_cpu = partial(look_up_sparsely, variance=self._tuning.sampling_variance)
        look_up = on_cpu if windows.image.is_cpu else look_up_densely
        sums = look_up(windows, self.trees(windows.image), self.table())
        sums = reshaped(sums.reshape(*vectors, -1), self._shape)
        return sums if self.activation else sums * 2 ** self._shift_now() + self._offsets_now()

    def rates(self) -> list[Trained]:
        tuning = self._tuning
        rule = partial(TableMuon, leaf_share=tuning.leaf_share)
        rates = [
            Trained(self.table.latent, tuning.table_rate, rule),
            *self._activation_rates(tuning),
        ]
        return rates if self.activation else [*rates, Trained(self.offset_moves, tuning.norm_rate)]

    def constrain(self) -> None:
        rescales = self.activation and not self.activation.frozen
        if rescales and self._tuning.table_spread and self._unit.entry_bits is None:
            self.table.draw_towards(self._tuning.table_spread)
        self.table.constrain()

    def write_back(self, op: LookupLayer, columns: np.ndarray) -> None:
        whole, table = op.unit, exported(self.table()).astype(np.int32)
        floors = table.min(axis=1, keepdims=True)  # taken out again, for narrower sums
        floor = floors.sum(axis=(0, 1))
        finish: Activation | Rescale
        if isinstance(whole.finish, Activation):
            finish = self._trained_activation(whole.finish, columns)
            finish.thresholds[columns] = np.ceil(finish.thresholds[columns]) - floor[:, None]
        else:
            shift = self._shift_now()
            offsets = exported(self._offsets_now()).astype(np.int64) + floor * 2**shift
            finish = Rescale(shift, merged_columns(whole.finish.offsets, offsets, columns, 0))
        table = merged_columns(whole.table, table - floors, columns, 2)
        # The twin's split dimensions count the pruned channels, so the unit keeps its own.
        trees = replace(whole.trees, split_values=self.trees.split_values())
        op.store(replace(whole, trees=trees, table=table, finish=finish))
