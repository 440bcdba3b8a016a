"""Turns a unit's shape and folding into ROMs, adders and latencies.

The RTL, the HLS parameters, the cost model, folding and the timing model all read this.
"""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from finn_lutmu.unit.roms import Rom, block_rom, lut_rom, lut_rom_delay, mux_levels
from finn_lutmu.unit.shape import EncoderShape, UnitShape
from finn_lutmu.unit.sums import Operand, SumPlan, plan_sum
from finn_lutmu.unit.target import Target, Time

_NARROW_BITS = 3  # of two values that one LUT compares


class OutputQueue(NamedTuple):
    latency: int  # cycles from a result's last step until it is offered
    places: int  # of lutmu_output.sv


def output_queue(pipeline: int, interval: int) -> OutputQueue:
    """The shortest queue with which a pipeline this deep can start a result every `interval`."""
    places = 1 if pipeline + 2 <= interval else max(2, math.ceil((pipeline + 3) / interval))
    return OutputQueue(pipeline + min(places, 2), places)


def search_delays(target: Target, depth: int, bits: int, sets: int) -> list[float]:
    """Of each level of a lutmu_search, and of one LUT and a register's input behind it."""
    compare = target.chain(bits + 1) if bits > _NARROW_BITS else target.luts()
    bounds = (sets << level for level in range(depth))
    levels = [compare + (nodes > 1) * lut_rom_delay(nodes, bits, target) for nodes in bounds]
    return [*levels, target.luts()]


class BackEnd(NamedTuple):
    """The accumulators, the thresholds or offsets, and the queue that end every layer."""

    sum_cycles: int  # when it takes the sums of a step
    search: tuple[int, ...]  # the CYCLES of lutmu_finish.sv
    queue: OutputQueue


def back_end(target: Target, ready: Time, bits: int, steps: int, finish: list[float]) -> BackEnd:
    """For sums of so many bits and steps, and the delays of what follows the accumulators."""
    taken = target.after(ready, target.chain(bits) if steps > 1 else finish[0])
    cycles, end = target.schedule(Time(taken.cycles + 1) if steps > 1 else ready, finish)
    search = tuple(cycle - cycles[0] for cycle in cycles)
    return BackEnd(taken.cycles, search, output_queue(end.cycles, steps))


def finish_delays(target: Target, levels: int, bits: int, passes: int) -> list[float]:
    """Of a lutmu_finish with so many search levels, or else with offsets, up to the queue."""
    if levels:
        return search_delays(target, levels, bits, passes)
    return [target.cells.wire + (target.chain(bits) if bits > 1 else 0)]


class Table(NamedTuple):
    """One ROM, with a read port for each of its lanes."""

    lanes: tuple[int, ...]
    rom: Rom


@dataclass(frozen=True)
class Lowering:
    """The hardware of a unit. Each part is worked out when it is first asked for.

    Cycles count from the one in which a step reads its input.
    """

    shape: UnitShape

    @cached_property
    def widths(self) -> np.ndarray:
        """(lanes, columns): the widest entry that ever passes from a lane to a column, or 0."""
        shape = self.shape
        return shape.widths.reshape(shape.S, shape.lanes, shape.E, -1).max(axis=(0, 2))

    @cached_property
    def row_widths(self) -> list[int]:
        """Of each lane's ROM."""
        if self.shape.entry_bits is None:  # here and in `sums`, folding gains from a shortcut
            return [self.shape.columns * self.shape.table_bits] * self.shape.lanes
        return self.widths.sum(axis=1, dtype=np.int64).tolist()

    @property
    def rows(self) -> int:
        """Of one lane's table: its address is (pass * S + step) * leaves + code."""
        return self.shape.S * self.shape.E * self.shape.leaves

    def _rom(self, width: int, ports: int, block_ram: bool) -> Rom:
        if block_ram:
            return block_rom(ports * self.rows, width, ports)
        return lut_rom(self.rows, width, self.shape.datapath == "amd")

    def _roms_in(self, block_ram: bool) -> list[tuple[Rom, int]]:
        widths, ports = sorted(filter(None, self.row_widths), reverse=True), 1 + block_ram
        full = len(widths) // ports * ports
        counts = Counter(widths[:full:ports]).items()
        rest = [(self._rom(width, 1, block_ram), 1) for width in widths[full:]]
        return [(self._rom(width, ports, block_ram), count) for width, count in counts] + rest

    @cached_property
    def roms(self) -> list[tuple[Rom, int]]:
        """Those of `tables`, each with how often it occurs. `auto` takes the cheaper memory."""
        kinds = {"auto": (False, True), "distributed": (False,)}.get(self.shape.ram_style, (True,))
        return min(map(self._roms_in, kinds), key=lambda own: sum(r.cost * n for r, n in own))

    @property
    def block_ram(self) -> bool:
        return any(rom.bram18 for rom, _ in self.roms)

    @cached_property
    def tables(self) -> list[Table]:
        """In block RAM, two lanes of about one width share a ROM. Unread lanes have none."""
        widths, ports = self.row_widths, 1 + self.block_ram
        read = [lane for lane, width in enumerate(widths) if width]
        if self.block_ram:
            read.sort(key=lambda lane: -widths[lane])
        groups = (tuple(read[first : first + ports]) for first in range(0, len(read), ports))
        return [Table(own, self._rom(widths[own[0]], len(own), self.block_ram)) for own in groups]

    @cached_property
    def encoder_cycles(self) -> tuple[int, ...]:
        """The CYCLES of lutmu_codes.sv."""
        shape, target = self.shape, self.shape.target
        if shape.input_bits == 1 or shape.has_constant_splits:
            return 0, 0
        allocator = target.luts(mux_levels(shape.allocator_choices))
        depth = 1 if shape.by_level else shape.depth
        delays = search_delays(target, depth, shape.input_bits, shape.tree_steps)
        return target.schedule(Time(0, target.arrival.ns + allocator), delays)[0]

    @cached_property
    def rows_ready(self) -> Time:
        """The tables are addressed from a register behind the encoders."""
        cycles, ns = max((rom.ready(self.shape.target) for rom, _ in self.roms), default=Time())
        return Time(self.address_cycles + cycles, ns)

    @property
    def address_cycles(self) -> int:
        return self.encoder_cycles[-1] + 1

    @property
    def decides(self) -> bool:
        """Whether each column meets one constant threshold, which is then part of its adders."""
        return self.shape.threshold_steps == self.shape.S == self.shape.E == 1

    @cached_property
    def sums(self) -> list[SumPlan]:
        """For each column. Its operands are its entries, the narrowest first."""
        shape = self.shape
        options = shape.accumulator_bits, shape.target, self.rows_ready, self.decides
        if shape.entry_bits is None:
            dense = ((Operand(0, shape.table_bits), shape.lanes),)
            return [plan_sum(dense, *options)] * shape.columns
        sizes = range(1, shape.table_bits + 1)
        counts = list(zip(*((self.widths == b).sum(axis=0).tolist() for b in sizes), strict=True))
        plans = {
            own: plan_sum(tuple((Operand(0, b + 1), n) for b, n in enumerate(own) if n), *options)
            for own in set(counts)
        }
        return [plans[own] for own in counts]

    @property
    def search_levels(self) -> int:
        return 0 if self.decides else self.shape.threshold_steps.bit_length()

    @cached_property
    def back_end(self) -> BackEnd:
        """Shorter columns wait for the longest."""
        shape, target, levels = self.shape, self.shape.target, self.search_levels
        bits = shape.accumulator_bits if shape.threshold_steps else shape.output_bits
        finish = finish_delays(target, levels, 1 if self.decides else bits, shape.E)
        ready = max(plan.ready for plan in self.sums)
        return back_end(target, ready, shape.accumulator_bits, shape.S, finish)

    @property
    def queue(self) -> OutputQueue:
        if isinstance(self.shape, EncoderShape):
            return output_queue(self.encoder_cycles[-1], 1)
        return self.back_end.queue
