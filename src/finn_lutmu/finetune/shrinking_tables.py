"""The twin's stand-in for a LUT-MU whose table shrinks while it is trained."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from finn_lutmu.design.form import Form
from finn_lutmu.finetune.integers import Integers, RoundThrough
from finn_lutmu.finetune.layers import exported
from finn_lutmu.finetune.lookup_layer import TwinLookupLayer
from finn_lutmu.finetune.rewiring import Wires, merged_at
from finn_lutmu.finetune.shrinking import (
    MEMORY,
    Forms,
    ShrinkingIntegers,
    ShrinkingLayer,
    damage_of,
    rounding_damage,
    setting,
    thinnings,
)
from finn_lutmu.finetune.tuning import Tuning
from finn_lutmu.graph.ops.matrix import LookupLayer
from finn_lutmu.graph.windows import Value, unfolded
from finn_lutmu.maddness.trees import Trees, repeated_dims
from finn_lutmu.training.optimiser import Trained
from finn_lutmu.unit.definition import Unit

_SPARSE_RATE = 2.0  # times the learning rate: entries of one or two bits have far to go
_MOST_AT_ONCE = 0.05  # of a layer's connections, before their importance is worked out again


class ShrinkingTable(ShrinkingIntegers):
    depth: Tensor  # the levels that still tell leaves apart, from the root down

    def __init__(self, entries: np.ndarray, top: int) -> None:
        super().__init__(entries, 0, top, top.bit_length())
        self.register_buffer("depth", torch.tensor(entries.shape[1].bit_length() - 1))

    def at_depth(self, depth: int) -> Tensor:
        """Each leaf takes the mean of those that share its first `depth` decisions."""
        codebooks, leaves, outputs = self.latent.shape
        if 2**depth == leaves:
            return self.latent
        means = self.latent.view(codebooks, 2**depth, -1, outputs).mean(2)
        return means.repeat_interleave(leaves >> depth, dim=1)

    def forward(self) -> Tensor:
        middle = (2 ** int(self.bits) - 1) / 2
        return RoundThrough.apply(self.at_depth(int(self.depth)), middle, middle + 0.49) * self.live


class ShrinkingLookupLayer(ShrinkingLayer, TwinLookupLayer):
    """If it is `sparse`, single connections may go. `pins` names the options that must hold."""

    table: ShrinkingTable
    wires: Wires | None
    leaf_shares: Tensor  # (codebooks, leaves)

    def __init__(
        self, op: LookupLayer, tuning: Tuning, sparse: bool, pins: frozenset[str] = frozenset()
    ) -> None:
        TwinLookupLayer.__init__(self, op, tuning)
        self._begin(op)
        self.sparse, self._pins = sparse, pins
        if op.unit.entry_bits is not None:
            self.table.live.copy_(torch.from_numpy(op.unit.entry_bits[:, None, :] > 0))
        self.register_buffer("leaf_shares", torch.zeros(op.unit.table.shape[:2]))
        self.trees.register_buffer("dims", self.trees.dims)  # now part of the state: see `rewire`
        values, unit, self.wires = np.unique(op.unit.trees.split_values), op.unit, None
        if sparse and len(values) == unit.input_groups == op.window_positions == 1:
            self.wires = Wires(unit.inputs, len(self.columns), float(values[0]))

    def _new_table(self, entries: np.ndarray, top: int, tops: np.ndarray | int) -> Integers:
        return ShrinkingTable(entries, top)

    @property
    def live(self) -> np.ndarray:
        """(codebooks, outputs): a mask of the connections."""
        return exported(self.table.live[:, 0]) > 0

    @property
    def rows(self) -> np.ndarray:
        """All positions of a window keep the same trees."""
        codebooks, trees = len(self.table.live), len(self.trees.dims)
        return np.resize(
            self.live.reshape(-1, trees, len(self.columns)).any(axis=(0, 2)), codebooks
        )

    @property
    def input_dims(self) -> np.ndarray:
        return self._all_dims[:, : int(self.table.depth)]

    @property
    def _all_dims(self) -> np.ndarray:
        dims = exported(self.trees.dims)
        positions = len(self.table.live) // len(dims)
        return repeated_dims(dims, positions, self._unit.inputs // positions)

    def _trees_now(self) -> Trees:
        trees = self._unit.trees
        return replace(trees, split_dims=self._all_dims[: len(trees.split_dims)])

    def _shift_now(self) -> int:
        """Each bit that is dropped doubles what an entry stands for."""
        return super()._shift_now() + self._unit.table_bits - int(self.table.bits)

    def sums(self, x: Value) -> Tensor:
        sums = TwinLookupLayer.sums(self, x)
        if self.wires and sums.requires_grad:
            sums.register_hook(partial(self.wires.observe, unfolded(self.op.as_vectors(x))))
        return self._observed(x, sums)

    def statistics(self) -> list[Tensor]:
        return [self.sensitivity, self.leaf_shares, *(self.wires.buffers() if self.wires else ())]

    def _observe(self, vectors: Tensor) -> None:
        codes = replace(self._unit, trees=self._trees_now()).encode(exported(vectors))
        codebooks, leaves = self.leaf_shares.shape
        places = (codes + leaves * np.arange(codebooks)).ravel()
        counts = np.bincount(places, minlength=codebooks * leaves).reshape(codebooks, leaves)
        self.leaf_shares.mul_(MEMORY).add_(self.leaf_shares.new_tensor(counts / len(codes)))

    def _shares(self) -> Tensor:
        shares = self.leaf_shares + 1e-6
        return (shares / shares.sum(1, keepdim=True))[:, :, None]

    @torch.no_grad()
    def variances(self, depth: int | None = None) -> Tensor:
        entries, shares = self.table.at_depth(depth or int(self.table.depth)), self._shares()
        apart = entries - (entries * shares).sum(1, keepdim=True)
        reach = 2 ** (int(self.table.bits) - 1 + (0 if self.activation else self._shift_now()))
        return (apart.square() * shares).sum(1) * self.table.live[:, 0] * reach**2

    def form(self) -> Any:
        live, codebooks = self.live, int(self.rows.sum())
        outputs = max(1, int(live.any(axis=0).sum()))
        return replace(
            super().form(),
            outputs=outputs,
            codebooks=codebooks,
            depth=int(self.table.depth),
            table_bits=int(self.table.bits),
            density=float(live.sum() / (codebooks * outputs)),
        )

    def with_fewer_inputs(self, inputs: int, rows: int) -> Callable[[Any], Form]:
        return setting(inputs=inputs, codebooks=rows)

    def _rounding_damage(self, bits: int) -> float:
        """Training makes up for much of it, unless all connections must weigh alike."""
        if self.activation or bits == 1:
            return rounding_damage(2**bits) / (2 if bits > 1 else 1)
        variances = self.table.latent.detach().var(1, correction=0, keepdim=True) * self.table.live
        noise = 4.0**-bits / 3 * self.table.live.sum() / variances.sum().clamp(min=1e-12)
        return min(float(noise) / 16, rounding_damage(2) / 2)

    def _depth_damage(self, depth: int, now: int) -> float:
        """Variance understates a level: the others cannot make up for what it told apart."""
        return damage_of(max(1 - self.importance(self.variances(depth)).sum(), 1 - depth / now))

    def own_cuts(self) -> Sequence[tuple[float, Callable[[Any], Form]]]:
        form = self.form()
        others = [(0.0, setting())]
        if self.sparse:
            damages = thinnings(self.importance()[self.live])
            others = [(damage, setting(density=form.density * share)) for share, damage in damages]
        elif "tree_depth" not in self._pins:
            depths = range(form.depth - 1, 0, -1)
            others += [(self._depth_damage(d, form.depth), setting(depth=d)) for d in depths]
        widths = range(form.table_bits, 0, -1)[: 1 if "table_bits" in self._pins else None]
        roundings = {bits: self._rounding_damage(bits) for bits in widths}
        return [
            (rounding - roundings[form.table_bits] + damage, partial(change, table_bits=bits))
            for bits, rounding in roundings.items()
            for damage, change in others
        ]

    def cut_to(self, forms: Forms) -> None:
        form, table = forms[self.name], self.table
        table.depth.clamp_(max=form.depth)
        if form.table_bits < int(table.bits):
            with self._means_kept():
                table.bits.fill_(form.table_bits)
                if self.activation:
                    table.latent.sub_(table.latent.mean(1, keepdim=True))
                    table.rescale(2**form.table_bits, table.live, 1.0)
        wanted = max(1, round(form.density * form.codebooks * form.outputs))
        while self.sparse and (excess := (live := self.live).sum() - wanted) > 0:
            # By importance alone: to favour columns with many reads would starve the next layer.
            ranks = np.where(live, self.importance(), np.inf)
            count = int(np.clip(_MOST_AT_ONCE * live.sum(), 1, excess))
            live.flat[np.argpartition(ranks, count - 1, axis=None)[:count]] = False
            self.keep_connections(live)

    def keep_inputs(self, mask: np.ndarray) -> None:
        super().keep_inputs(mask)
        self.keep_connections(mask[self.input_dims].all(axis=1, keepdims=True))

    def keep_columns(self, mask: np.ndarray) -> None:
        super().keep_columns(mask)
        self.keep_connections(mask[None, :])

    def tend(self) -> None:
        if self.activation:
            self.table.rescale(2 ** int(self.table.bits), self.table.live, 0.1)

    @contextmanager
    def _means_kept(self) -> Iterator[None]:
        """Make up in the offsets for a change of the table. A normalisation does so by itself."""

        def means() -> Tensor:
            return (self.table() * self._shares()).sum((0, 1)) * 2 ** self._shift_now()

        with torch.no_grad():
            before = None if self.activation else means()
            yield
            if before is not None:
                self.offset_moves.add_((before - means()) / self._offset_unit)

    def keep_connections(self, mask: np.ndarray) -> None:
        """One always stays, as hardware has no empty table."""
        if not (kept := self.live & mask).any():
            kept.flat[self.live.argmax()] = True
        with self._means_kept():
            self.table.live.copy_(torch.from_numpy(kept[:, None, :]))

    @torch.no_grad()
    def rewire(self, share: float, writers: Sequence[ShrinkingLayer] = ()) -> None:
        """The table ignores a new input at first, so it only loses what the old one told it."""
        available = exported(self.inputs) > 0
        for writer in writers:
            if isinstance(writer, ShrinkingLookupLayer) and writer.op.outputs == self.op.inputs:
                available &= writer.live.any(axis=0)
        dims, latent, shares = self._all_dims.copy(), self.table.latent, self._shares()
        if self.wires is None or (not share and available[dims[self.rows]].all()):
            return
        weights = shares * self.table.live * self.sensitivity
        lost = [
            (latent - merged_at(level, latent, shares)).square() for level in range(dims.shape[1])
        ]
        losses = exported(torch.stack([(part * weights).sum((1, 2)) for part in lost], 1))
        facts = dims, self.live, losses, exported(self.sensitivity), available
        for tree, level in self.wires.changes(*facts, round(share * self.rows.sum())):
            own = slice(tree, tree + 1)
            latent[own] = merged_at(level, latent[own], self._shares()[own])
            counts = self.leaf_shares[own, :, None]
            counts[:] = merged_at(level, counts, torch.ones_like(counts))
        self.trees.dims.copy_(torch.from_numpy(dims))

    def rates(self) -> list[Trained]:
        table, *others = super().rates()
        # Muon spreads a step over all connections, and a sparse table has few of them left.
        by_itself = self.sparse and self.op.window_positions == 1
        return [Trained(table.parameter, _SPARSE_RATE) if by_itself else table, *others]

    def constrain(self) -> None:
        self.table.constrain()

    def write_back(self, op: LookupLayer, columns: np.ndarray) -> None:
        op.unit = replace(op.unit, trees=self._trees_now(), entry_bits=None)
        super().write_back(op, columns)
        op.store(self._as_small_as_trained(op.unit))

    def _as_small_as_trained(self, unit: Unit) -> Unit:
        depth, rows = int(self.table.depth), self.rows
        table = unit.table[rows, :: unit.table.shape[1] >> depth]
        trees = rows[: len(unit.trees.split_dims)]
        dims, values = unit.trees.split_dims[trees], unit.trees.split_values[trees]
        widths = np.ceil(np.log2(table.max(axis=1) + 1)).astype(np.int64)
        return replace(
            unit,
            trees=Trees(dims[:, :depth], values[:, : 2**depth - 1]),
            table=table,
            table_bits=int(self.table.bits),
            entry_bits=widths if self.sparse else None,
        )
