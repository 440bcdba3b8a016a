"""Chooses what to drop from the tables: whatever gives least for what it costs.

What a part gives is its share of the variance that its layer passes on, with each column weighted
by how much the loss depends on it. What it costs is its share of the unit's area at the target
frame rate. Under a budget of both LUTs and block RAM, a block is free while there are any to spare,
and otherwise costs the LUTs that would take its place.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu.config import LutmuConfig, options_of_layer
from finn_lutmu.finetune.layers import exported
from finn_lutmu.finetune.tuning import Tuning, tuning_for
from finn_lutmu.finetune.twin import StandIns, Twin
from finn_lutmu.goals.tables import ShrinkingLayer
from finn_lutmu.graph.channels import drop_unread_channels, find_streams
from finn_lutmu.graph.layers import display_name
from finn_lutmu.graph.ops.matrix import LookupLayer
from finn_lutmu.unit.folding import cheapest_folding
from finn_lutmu.unit.parts import LUTS_PER_BRAM18
from finn_lutmu.unit.resources import estimate_resources, first_to_move
from finn_lutmu.unit.roms import LUTS_IN_A_BRAM18

_GRANULES = 8  # a folded layer's trees go in so many steps, so that S and E still divide well
_COLUMN_READS = 2.0  # a column's threshold and register cost about as much as so many reads
_MOST_AT_ONCE = 0.05  # of a layer's connections, before their importance is worked out again


@dataclass(frozen=True)
class _Cut:
    """One way to make a layer smaller."""

    damage: float
    saving: float
    apply: Callable[[], object]

    @property
    def damage_per_saving(self) -> float:
        return self.damage / self.saving if self.saving > 0 else math.inf


class _Layer:
    """A twin's layer with its cost, and with the layers whose reads decide which columns stay."""

    def __init__(self, twin: ShrinkingLayer, cycles: int, config: LutmuConfig, held: bool) -> None:
        self.twin, self.name = twin, display_name(twin.op.node)
        self.readers: list[_Layer] | None = None  # None if every column stays
        self.channels = twin.table.live.shape[2]
        self._shape, self._cycles = getCustomOp(twin.op.node).unit_shape(), cycles
        self._counts_bits = config.minimise == "bits"
        self._keeps_bits = held and options_of_layer(config, self.name).table_bits != "auto"
        self._keeps_depth = twin.sparse or (
            held and options_of_layer(config, self.name).tree_depth != "auto"
        )
        self._cells: dict[tuple[int, int, bool], tuple[int, int]] = {}

    @property
    def live(self) -> np.ndarray:
        return exported(self.twin.table.live[:, 0]) > 0

    @property
    def form(self) -> tuple[int, int]:
        return int(self.twin.table.bits), int(self.twin.table.depth)

    def inputs_read(self, live: np.ndarray | None = None, depth: int | None = None) -> np.ndarray:
        live = self.live if live is None else live
        return self.twin.input_dims[live.any(axis=1), : depth or self.form[1]].ravel()

    def needed_columns(self, instead: tuple["_Layer", np.ndarray] | None = None) -> np.ndarray:
        """A mask. `instead` says what one of the readers would read after a cut."""
        outputs = self.twin.table.live.shape[2]
        if self.readers is None:
            return np.ones(outputs, bool)
        reads = [
            instead[1] if instead and r is instead[0] else r.inputs_read() for r in self.readers
        ]
        return np.isin(np.arange(outputs) % self.channels, np.concatenate(reads) % self.channels)

    def _luts_and_blocks(self, bits: int, depth: int, in_luts: bool = False) -> tuple[int, int]:
        """Of a table as large as it was at first. Where bits are minimised, those count as LUTs."""
        if (key := (bits, depth, in_luts)) not in self._cells:
            spare = self._shape.table_bits - bits
            shape = replace(
                self._shape,
                table_bits=bits,
                depth=depth,
                accumulator_bits=max(bits, self._shape.accumulator_bits - spare),
                entry_bits=None,
                ram_style="distributed" if in_luts else self._shape.ram_style,
            )
            if self.twin.sparse:
                shape = replace(shape, S=1, E=1)
            else:
                shape = cheapest_folding(shape, self._cycles)
            self._cells[key] = (
                (shape.table_size_bits, 0) if self._counts_bits else estimate_resources(shape)[:2]
            )
        return self._cells[key]

    def price(self, bits: int, depth: int, block_price: int) -> float:
        """Of one connection, where a BRAM18 counts as so many LUTs."""
        luts, blocks = self._luts_and_blocks(bits, depth)
        return (luts + block_price * blocks) / (self._shape.codebooks * self._shape.outputs)

    def blocks(self) -> float:
        return self._luts_and_blocks(*self.form)[1] * float(self.live.mean())

    def luts_for_blocks(self) -> float:
        """Those that it would take more with no block RAM."""
        now, moved = (self._luts_and_blocks(*self.form, in_luts)[0] for in_luts in (False, True))
        return (moved - now) * float(self.live.mean())

    def cost(self, block_price: int) -> float:
        live = self.live
        columns = _COLUMN_READS * live.any(axis=0).sum() * self.twin.sparse
        return self.price(*self.form, block_price) * float(live.sum() + columns)

    def cuts(
        self, wanted: float, block_price: int, freed: Callable[[np.ndarray], float]
    ) -> list[_Cut]:
        """The best cut of each kind. `freed` gives what earlier layers save if only these inputs
        are still read.
        """
        (bits, depth), table, cost = self.form, self.twin.table, self.cost(block_price)
        importance, price = self.twin.importance(), self.price(bits, depth, block_price)
        cuts = [
            self._connections(importance, price, wanted)
            if self.twin.sparse
            else self._trees(importance, price, freed)
        ]
        if bits > 1 and not self._keeps_bits:
            saving = cost * (1 - self.price(bits - 1, depth, block_price) / price)
            cuts.append(_Cut(self.twin.bit_damage(), saving, self.twin.drop_bit))
        if depth > 1 and not self._keeps_depth:
            damage = float(importance.sum() - self.twin.importance(depth - 1).sum())
            saving = cost * (1 - self.price(bits, depth - 1, block_price) / price)
            saving += freed(self.inputs_read(depth=depth - 1))
            # Variance understates a level: the others cannot make up for what it told apart.
            cuts.append(_Cut(max(damage, 1 / depth), saving, lambda: table.depth.sub_(1)))
        return [cut for cut in cuts if cut is not None]

    def _connections(self, importance: np.ndarray, price: float, wanted: float) -> _Cut | None:
        live = self.live
        if (total := int(live.sum())) <= 1:
            return None
        savings = price * (1 + _COLUMN_READS / np.maximum(live.sum(axis=0), 1)) * live
        ranks = np.where(live, importance / np.maximum(savings, 1e-12), np.inf).ravel()
        count = int(np.clip(wanted / price, 1, max(1, _MOST_AT_ONCE * total)))
        dropped = np.zeros(live.shape, bool)
        dropped.flat[np.argpartition(ranks, count - 1)[:count]] = True
        damage, saving = float(importance[dropped].sum()), float(savings[dropped].sum())
        return _Cut(damage, saving, partial(self.twin.disconnect, dropped))

    def _trees(
        self, importance: np.ndarray, price: float, freed: Callable[[np.ndarray], float]
    ) -> _Cut | None:
        live, trees = self.live, self.twin.trees_per_pixel
        alive = live[:trees].any(axis=1)
        granule = max(1, trees // _GRANULES)
        if alive.sum() <= granule:
            return None
        worth = np.where(alive, importance.sum(axis=1).reshape(-1, trees).sum(axis=0), np.inf)
        weakest = np.isin(np.arange(len(live)) % trees, np.argsort(worth)[:granule])
        dropped = live & weakest[:, None]
        saving = price * dropped.sum() + freed(self.inputs_read(live & ~dropped))
        return _Cut(
            float(importance[dropped].sum()), saving, partial(self.twin.disconnect, dropped)
        )


class Shrinker:
    """Args:
    twin: Its LUT-MUs are `ShrinkingLayer`s.
    cycles: That a frame may take.
    config: Says what to minimise, and the budget.
    held: Whether the bits and depths that the config states are to be kept.
    other_blocks: The BRAM18 of exact layers and glue.
    """

    def __init__(
        self, twin: Twin, cycles: int, config: LutmuConfig, held: bool, other_blocks: int = 0
    ) -> None:
        self.layers = [
            _Layer(layer, cycles, config, held)
            for layer in twin.layers
            if isinstance(layer, ShrinkingLayer)
        ]
        is_budget = config.max_lut is not None and config.max_accuracy_drop is None
        most = config.max_bram18 if is_budget else None
        self._most_blocks = None if most is None else most - other_blocks
        by_node = {layer.twin.op.node.name: layer for layer in self.layers}
        streams = find_streams(twin.graph.model)
        for layer in self.layers:
            stream = streams[layer.twin.op.outputs[0]]
            names = [reader.node.name for reader in stream.readers]
            if names and by_node.keys() >= set(names) and not (stream.blockers or stream.joins):
                layer.readers, layer.channels = [by_node[name] for name in names], stream.channels

    def cost(self) -> float:
        """Of the tables, in proportion to their area or bits."""
        return self._cost_and_block_price()[0]

    def _cost_and_block_price(self) -> tuple[float, int]:
        """The price is the LUTs that one block fewer would save."""
        if self._most_blocks is None:
            return sum(layer.cost(LUTS_PER_BRAM18) for layer in self.layers), LUTS_PER_BRAM18
        blocks = {layer: count for layer in self.layers if (count := layer.blocks())}
        excess = sum(blocks.values()) - self._most_blocks
        moves = {one: (one.luts_for_blocks(), blocks[one]) for one in blocks if excess > 0}
        moved = [moves[layer][0] for layer in first_to_move(moves, excess)]
        cost = sum(layer.cost(0) for layer in self.layers) + sum(moved)
        return cost, LUTS_IN_A_BRAM18 if moved else 0

    def _freed(self, reader: _Layer, block_price: int, still_read: np.ndarray) -> float:
        writers = [layer for layer in self.layers if reader in (layer.readers or ())]
        return sum(
            layer.price(*layer.form, block_price)
            * layer.live[:, ~layer.needed_columns((reader, still_read))].sum()
            for layer in writers
        )

    def _drop_unread_columns(self) -> None:
        for layer in reversed(self.layers):
            if (unread := layer.live & ~layer.needed_columns()).any():
                layer.twin.disconnect(unread)

    def _rewire(self) -> None:
        for layer in self.layers:
            for reader in layer.readers or ():
                is_direct = reader.twin.op.inputs == layer.twin.op.outputs
                if is_direct and reader.twin.can_rewire:
                    reader.twin.rewire(layer.live.sum(axis=0) > 0)

    def shrink_to(self, cost: float, exactly: bool) -> dict[str, float]:
        """Cut until the tables cost no more than this, or nothing is left to cut. Unless `exactly`,
        a cut that saves over twice what is missing waits. Returns the damage to each layer.
        """
        damages = dict.fromkeys((layer.name for layer in self.layers), 0.0)
        cuts: dict[_Layer, list[_Cut]] = {}
        while True:
            now, price = self._cost_and_block_price()
            if (wanted := now - cost) <= 0:
                break
            for layer in self.layers:
                if layer not in cuts:
                    cuts[layer] = layer.cuts(wanted, price, partial(self._freed, layer, price))
            choices = [(cut, layer) for layer in cuts for cut in cuts[layer] if cut.saving > 0]
            if not choices:
                break
            cut, layer = min(choices, key=lambda choice: choice[0].damage_per_saving)
            if cut.saving > 2 * wanted:
                if not exactly:
                    break
                # The last cut is judged by what it must save, not by what it saves beyond that.
                cut, layer = min(choices, key=lambda c: c[0].damage / min(c[0].saving, wanted))
            cut.apply()
            damages[layer.name] += cut.damage
            before = {other: int(other.live.sum()) for other in self.layers}
            self._drop_unread_columns()
            for other in self.layers:
                if other is layer or not other.twin.sparse or other.live.sum() != before[other]:
                    cuts.pop(other, None)
        self._rewire()
        return damages


def shrinking_layers(cycles: int) -> StandIns:
    def stand_in(op: LookupLayer, tuning: Tuning) -> ShrinkingLayer:
        # Only in a unit that is not folded is a single connection hardware of its own.
        unfolded = cycles < 2 * getCustomOp(op.node).unit_shape().vectors
        return ShrinkingLayer(op, tuning, unfolded or op.unit.entry_bits is not None)

    return {LookupLayer: stand_in}


def smallest_form(
    start: ModelWrapper, task: str, config: LutmuConfig, cycles: int, held: bool
) -> ModelWrapper:
    """The network after every cut that there is. It computes nothing of use."""
    drop_unread_channels(start := copy.deepcopy(start))
    twin = Twin(start, tuning_for(start, config), task, shrinking_layers(cycles))
    Shrinker(twin, cycles, config, held).shrink_to(0, exactly=True)
    smallest = twin.export()
    drop_unread_channels(smallest)
    return smallest
