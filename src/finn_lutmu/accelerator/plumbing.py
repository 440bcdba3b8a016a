"""Stages that only move words: FIFOs, width converters, forks and concatenations."""

from collections import Counter
from typing import Any

import numpy as np
from qonnx.core.datatype import BaseDataType

from finn_lutmu.accelerator.stage import (
    Port,
    Stage,
    Stream,
    ends_of_runs,
    only_at,
    ram_parts,
)
from finn_lutmu.accelerator.timing import Schedule, Series, Timing
from finn_lutmu.unit.resources import Parts, counter_luts
from finn_lutmu.unit.roms import mux_luts

ENDLESS = 2**29  # words of a buffer that is not sized yet


class Buffer(Stage):
    """A stage whose `size` is chosen by sizing.py."""

    size: int = ENDLESS

    def size_used(self, schedule: Schedule) -> int:
        """The least size with which this schedule stays as it is."""
        raise NotImplementedError

    def smaller_sizes(self) -> list[int]:
        """Those that take less logic or memory, in rising order."""
        raise NotImplementedError

    def likely_size(self) -> int:
        """With no regard to the other stages."""
        return 0

    def size_like(self, other: Any) -> None:
        """Take the size of the same buffer in a design for fewer rows."""
        self.size = other.size


class Fifo(Buffer):
    """With a size of 0 it is a wire, and is left out."""

    module = "lutmu_fifo"

    def __init__(self, source: Stream) -> None:
        super().__init__([source], [source.in_words_of(source.elements)])
        self._series: tuple[Series, Series] | None = None

    def parameters(self) -> dict[str, Any]:
        return {"WIDTH": self.inputs[0].width, "DEPTH": self.size, "BLOCK_RAM": self._block_ram()}

    def parts(self) -> Parts:
        if self.size <= 2:
            return Counter(control=2 * self.size, ff=self.size * self.inputs[0].width)
        bits = (self.size - 2).bit_length()
        memory = ram_parts(2**bits, self.inputs[0].width, self.allows_block_ram)
        return memory + Counter(control=10 + 2 * bits)

    def state_rules(self, timing: Timing, inputs: list[Port], outputs: list[Port]) -> None:
        (source,), (target,) = inputs, outputs
        if self.size <= 2:
            timing.after(source.taken, target.taken, back=self.size)
            timing.after(target.offered, source.taken, cycles=self.size)
            return
        reads = timing.new(source.taken.length)
        timing.after(reads, source.taken, cycles=1)
        timing.after(reads, target.taken, back=1)
        timing.after(target.offered, reads, cycles=1)
        timing.after(source.taken, reads, back=self.size - 1, cycles=1)
        self._series = source.taken, reads

    def size_used(self, schedule: Schedule) -> int:
        assert self._series is not None, "a FIFO starts out endless"
        writes, reads = (schedule[series] for series in self._series)
        held = 1 + np.arange(len(writes)) - np.searchsorted(reads, writes)
        return max(3, int(held.max()) + 1)

    def smaller_sizes(self) -> list[int]:
        return [size for size in (0, 1, *(2**bits + 1 for bits in range(30))) if size < self.size]


class Split(Stage):
    module = "lutmu_split"

    def __init__(self, source: Stream, elements: int) -> None:
        super().__init__([source], [source.in_words_of(elements)])
        self._parts = source.elements // elements

    def parameters(self) -> dict[str, Any]:
        return {"WIDTH": self.outputs[0].width, "PARTS": self._parts}

    def parts(self) -> Parts:
        muxes = self.outputs[0].width * mux_luts(self._parts)
        return Counter(control=counter_luts(self._parts), word_mux=muxes)

    def state_rules(self, timing: Timing, inputs: list[Port], outputs: list[Port]) -> None:
        (source,), (target,) = inputs, outputs
        ends = ends_of_runs(target.taken.length, self._parts)
        timing.after(
            target.offered, source.offered, only_at(target.taken.length, ends - self._parts + 1)
        )
        timing.after(source.taken, target.taken, ends)


class Merge(Stage):
    module = "lutmu_merge"

    def __init__(self, source: Stream, elements: int) -> None:
        super().__init__([source], [source.in_words_of(elements)])
        self._parts = elements // source.elements

    def parameters(self) -> dict[str, Any]:
        return {"WIDTH": self.inputs[0].width, "PARTS": self._parts}

    def parts(self) -> Parts:
        return Counter(control=2 + counter_luts(self._parts), ff=self.outputs[0].width)

    def state_rules(self, timing: Timing, inputs: list[Port], outputs: list[Port]) -> None:
        (source,), (target,) = inputs, outputs
        ends = ends_of_runs(source.taken.length, self._parts)
        timing.after(
            source.taken, target.taken, only_at(source.taken.length, ends - self._parts + 1), back=1
        )
        timing.after(target.offered, source.taken, ends, cycles=1)


class Fork(Stage):
    module = "lutmu_fork"

    def __init__(self, source: Stream, count: int) -> None:
        super().__init__([source], [source.in_words_of(source.elements) for _ in range(count)])

    def parameters(self) -> dict[str, Any]:
        return {"WIDTH": self.inputs[0].width, "OUTPUTS": len(self.outputs)}

    def parts(self) -> Parts:
        return Counter(control=1 + 2 * len(self.outputs))

    def state_rules(self, timing: Timing, inputs: list[Port], outputs: list[Port]) -> None:
        for target in outputs:
            timing.after(target.offered, inputs[0].offered)
            timing.after(inputs[0].taken, target.taken)


class Concat(Stage):
    """Of two streams of whole pixels."""

    module = "lutmu_concat"

    def __init__(self, first: Stream, second: Stream, datatype: BaseDataType) -> None:
        super().__init__(
            [first, second], [Stream(datatype, first.elements + second.elements, first.words)]
        )

    def parameters(self) -> dict[str, Any]:
        sides = {
            f"{side}_{key}": value
            for side, stream in zip(("FIRST", "SECOND"), self.inputs, strict=True)
            for key, value in (
                ("ELEMENTS", stream.elements),
                ("BITS", stream.bits),
                ("SIGNED", stream.signed),
            )
        }
        return {**sides, "OUTPUT_BITS": self.outputs[0].bits}

    def parts(self) -> Parts:
        return Counter(control=2)

    def state_rules(self, timing: Timing, inputs: list[Port], outputs: list[Port]) -> None:
        for source in inputs:
            timing.after(outputs[0].offered, source.offered)
            timing.after(source.taken, outputs[0].taken)
