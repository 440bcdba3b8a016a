"""The stages that give whole windows along one axis, and pool them, at a word in each cycle."""

from collections import Counter
from itertools import pairwise
from typing import Any

import numpy as np
from qonnx.core.datatype import DataType

from finn_lutmu.accelerator.stage import Port, Stage, Stream, into_register, only_at, ram_parts
from finn_lutmu.accelerator.timing import NO_RULE, Timing
from finn_lutmu.graph.axes import Axis
from finn_lutmu.unit.resources import Parts, counter_luts

_LONGEST_REGISTER_LINE = 4  # as in lutmu_line.sv and lutmu_elastic_line.sv


class Taps(Stage):
    """`run` words lie at each position. Each of a word's `groups` gets its taps side by side."""

    module = "lutmu_window"

    def __init__(self, source: Stream, axis: Axis, run: int = 1, groups: int = 1) -> None:
        words = source.words // axis.size * axis.windows
        super().__init__([source], [Stream(source.datatype, axis.kernel * source.elements, words)])
        self._axis, self._run, self._groups = axis, run, groups
        # The pivot is as near the newest tap as lets every window be made within the frame's steps.
        newest, spread = axis.span - 1 - axis.before, (axis.windows - 1) * axis.stride
        first = max(0, min(newest, axis.steps - 1 - spread))
        self._pivots, self._ahead = range(first, first + spread + 1, axis.stride), newest - first
        offsets = range(self._ahead, self._ahead - axis.span, -axis.dilation)
        # The ends of the lines, in positions from the pivot.
        self._elastic = list(pairwise([*(offset for offset in offsets if offset > 0), 0]))
        self._rigid = list(pairwise([0, *(offset for offset in offsets if offset < 0)]))

    def parameters(self) -> dict[str, Any]:
        return {
            "WIDTH": self.inputs[0].width,
            "GROUPS": self._groups,
            "SIZE": self._axis.size,
            "RUN": self._run,
            "KERNEL": self._axis.kernel,
            "STRIDE": self._axis.stride,
            "DILATION": self._axis.dilation,
            "AHEAD": self._ahead,
            "FIRST": self._pivots[0],
            "LAST": self._pivots[-1],
            "BLOCK_RAM": self._block_ram(),
        }

    def parts(self) -> Parts:
        axis = self._axis
        counters = sum(map(counter_luts, (self._run, axis.steps, axis.stride)))
        parts = Counter(control=4 + counters + 3 * int(axis.in_padding.any(axis=0).sum()))
        parts["ff"] = self.outputs[0].width
        for start, end in (*self._elastic, *self._rigid):
            length, is_elastic = (start - end) * self._run, start > 0
            if length > _LONGEST_REGISTER_LINE:
                parts += ram_parts(length, self.inputs[0].width, self.allows_block_ram)
                pointers = counter_luts(length) + 6 + 3 * length.bit_length() // 2
                parts["control"] += counter_luts(length) + is_elastic * pointers
            else:
                parts.update(control=is_elastic * 2 * length, ff=length * self.inputs[0].width)
        return parts

    def state_rules(self, timing: Timing, inputs: list[Port], outputs: list[Port]) -> None:
        (source,), (target,), axis, run = inputs, outputs, self._axis, self._run
        words = self.inputs[0].words
        positions = np.arange(words // axis.size * axis.steps, dtype=np.int32) // run % axis.steps
        steps, takes = timing.new(len(positions)), np.flatnonzero(positions < axis.size)
        at_pivot = only_at(steps.length, takes)
        for start, end in self._elastic:
            in_image = positions + start < axis.size
            timing.after(steps, source.offered, np.where(in_image, at_pivot + start * run, NO_RULE))
            length, line = (start - end) * run, Port(timing.new(words), timing.new(words))
            delay = length if length <= _LONGEST_REGISTER_LINE else 2
            timing.after(source.taken, line.taken, back=length)
            timing.after(line.offered, source.taken, cycles=delay)
            timing.after(line.offered, line.taken, back=1, cycles=1)
            timing.after(line.taken, line.offered)
            source = line
        timing.after(steps, source.offered, at_pivot)
        timing.after(source.taken, steps, takes.astype(np.int32))
        ends = np.flatnonzero(np.isin(positions, self._pivots)).astype(np.int32)
        timing.after(target.offered, steps, ends, cycles=1)
        # Every step loads the output's registers, so none is made while a window waits there.
        earlier = np.searchsorted(ends, np.arange(steps.length)) - 1
        timing.after(steps, target.taken, earlier.astype(np.int32))


class Pairs(Stage):
    """Halves the taps of a word, of `channels` each: by their sums, or else by their maxima."""

    module = "lutmu_pairs"

    def __init__(self, source: Stream, channels: int, sums: bool) -> None:
        self._taps, self._channels, self._sums = source.elements // channels, channels, sums
        wider = DataType[f"{'INT' if source.signed else 'UINT'}{source.bits + 1}"]
        elements = (self._taps + 1) // 2 * channels
        super().__init__(
            [source], [Stream(wider if sums else source.datatype, elements, source.words)]
        )

    def parameters(self) -> dict[str, Any]:
        return {
            "TAPS": self._taps,
            "ELEMENTS": self._channels,
            "BITS": self.inputs[0].bits,
            "SIGNED_INPUT": self.inputs[0].signed,
            "SUMS": int(self._sums),
        }

    def parts(self) -> Parts:
        bits = self._taps // 2 * self._channels * self.inputs[0].bits
        kind = "arithmetic" if self._sums else "maximum"
        return Counter({"control": 2, kind: bits, "ff": self.outputs[0].width})

    def state_rules(self, timing: Timing, inputs: list[Port], outputs: list[Port]) -> None:
        into_register(timing, inputs[0], outputs[0], np.arange(self.inputs[0].words))
