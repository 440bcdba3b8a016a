"""Stages that store part of an image and read it again: sliding windows, repeats and upsampling."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from finn_lutmu.accelerator.plumbing import ENDLESS, Buffer
from finn_lutmu.accelerator.stage import Port, Stream, ram_parts
from finn_lutmu.accelerator.timing import NO_RULE, Schedule, Series, Timing
from finn_lutmu.graph.axes import Axis, cycles_in_turn
from finn_lutmu.unit.core import literal
from finn_lutmu.unit.resources import Parts, counter_luts


@dataclass(frozen=True)
class Window:
    """A sliding window that is not built yet: its reader chooses the form."""

    source: Stream
    rows: Axis
    columns: Axis

    @property
    def channels(self) -> int:
        return self.source.total // (self.rows.size * self.columns.size)

    @property
    def positions(self) -> int:
        return self.rows.kernel * self.columns.kernel

    @property
    def count(self) -> int:
        return self.rows.windows * self.columns.windows

    def cycles_in_turn(self, elements: int) -> int:
        """For a frame, with this many channels of one position in each word."""
        return cycles_in_turn(self.rows, self.columns) * self.channels // elements


class Loop(NamedTuple):
    length: int
    stride: int  # of the word that is read
    frees: bool = False  # its steps leave words behind for good


class Reread(Buffer):
    """`loops` go from the innermost out. `padding` has, for the rows and for the columns, the
    loop over windows, the loop within one, and which pairs of their counts lie in padding.
    """

    module = "lutmu_reread"

    def __init__(
        self,
        source: Stream,
        loops: list[Loop],
        start: int = 0,
        padding: list[tuple[int, int, np.ndarray]] | None = None,
    ) -> None:
        words = math.prod(loop.length for loop in loops)
        super().__init__([source], [Stream(source.datatype, source.elements, words)])
        self._loops, self._start, self._padding = loops, start, padding or []
        self._series: tuple[Series, Series] | None = None
        self._freeing: dict[int, np.ndarray] = {}
        self._walked = self  # the one whose reads are listed, which for a tall frame is a stand-in

    def size_like(self, other: "Reread") -> None:
        self.size, self._walked = other.size, other

    def _counts(self, loop: int) -> np.ndarray:
        """A loop's counts, along its own axis."""
        return np.arange(self._loops[loop].length).reshape(-1, *[1] * loop)

    def _walk(self, strides: list[int]) -> np.ndarray:
        moves = (self._counts(loop) * stride for loop, stride in enumerate(strides))
        return np.ravel(sum(moves, np.array(self._start)))

    @cached_property
    def _read(self) -> np.ndarray:
        return self._walk([loop.stride for loop in self._loops])

    @cached_property
    def _wanted(self) -> np.ndarray:
        """The word that each read waits for."""
        blank = np.zeros([loop.length for loop in reversed(self._loops)], bool)
        for outer, inner, marks in self._padding:
            blank |= marks[self._counts(outer), self._counts(inner)]
        return np.where(blank.ravel(), NO_RULE, self._read).astype(np.int32)

    @cached_property
    def _oldest(self) -> np.ndarray:
        """The first word that is kept at each read."""
        oldest, words = self._walk([s.stride * s.frees for s in self._loops]), self.inputs[0].words
        # Padding wider than the kernel makes windows step back. Then all words are kept longer.
        needed = _least_from_here(np.where(self._wanted == NO_RULE, words, self._read), words)
        return oldest - max(0, int((oldest - needed).max()))

    @cached_property
    def _kept_from(self) -> np.ndarray:
        return _least_from_here(self._oldest, self.inputs[0].words + int(self._oldest.min()))

    def _freeing_reads(self) -> np.ndarray:
        """For each input word, the read after which the ring has room for it."""
        if self.size not in self._freeing:
            words, lowest = self.inputs[0].words, int(self._kept_from[0])
            frames, place = np.divmod(np.arange(words) - self.size - lowest, words)
            reads = np.searchsorted(self._kept_from, place + lowest, "right") - 1
            self._freeing = {self.size: (frames * len(self._read) + reads).astype(np.int32)}
        return self._freeing[self.size]

    def state_rules(self, timing: Timing, inputs: list[Port], outputs: list[Port]) -> None:
        (source,), (target,) = inputs, outputs
        reads = timing.new(len(self._read))
        timing.after(reads, source.taken, self._wanted, cycles=1)
        timing.after(reads, target.taken, back=1)
        timing.after(target.offered, reads, cycles=1)
        if self.size < ENDLESS:
            timing.after(source.taken, reads, self._freeing_reads(), cycles=1)
        self._series = source.taken, reads

    def size_used(self, schedule: Schedule) -> int:
        assert self._series is not None, "its rules were stated for this schedule"
        writes, reads = (schedule[series] for series in self._series)
        frames, place = np.divmod(np.searchsorted(reads, writes), len(self._read))
        held = 1 + np.arange(len(writes)) - (frames * self.inputs[0].words + self._kept_from[place])
        return 2 ** max(1, int(held.max()) - 1).bit_length()

    def likely_size(self) -> int:
        """Room for the words that are read again, and for those of the next step."""
        held = sum((loop.length - 1) * loop.stride for loop in self._loops if not loop.frees)
        step = next(loop.stride for loop in self._loops if loop.frees)
        return 2 ** (held + step).bit_length()

    def smaller_sizes(self) -> list[int]:
        return [2**power for power in range(1, self.size.bit_length() - 1)]

    def _moves(self, strides: list[int]) -> str:
        gone = np.cumsum(
            [0, *((loop.length - 1) * s for loop, s in zip(self._loops, strides, strict=True))]
        )
        return literal((np.array([*strides, self.inputs[0].words]) - gone) % 2**32, 32)

    def _distance_bits(self) -> int:
        """The words written lie between those read so far and those that the ring has room for."""
        words = self.inputs[0].words
        seen = np.append(self._wanted.max() - words, self._wanted[:-1]).astype(np.int64)
        least = np.maximum.accumulate(seen) + 1
        most = (
            np.maximum.accumulate(np.maximum(self._oldest, self._oldest.max() - words)) + self.size
        )
        ends = self._read, self._oldest + self.size
        reach = max(int(np.abs(end - written).max()) for end in ends for written in (least, most))
        return max(reach + 1, self.size).bit_length() + 1

    def parts(self) -> Parts:
        counters = sum(counter_luts(loop.length) + (loop.length > 1) for loop in self._loops)
        padding = sum(2 for _, _, marks in self._padding if marks.any())
        # Three adders move the read address and the two distances.
        moves = sum(loop.length > 1 for loop in self._loops)
        places = (2 + min(moves, 4)) * self.size.bit_length()
        memory = ram_parts(self.size, self.inputs[0].width, self.allows_block_ram)
        return memory + Counter(control=counters + padding, window_control=places)

    def parameters(self) -> dict[str, Any]:
        width = self.inputs[0].width
        values = {
            "WIDTH": width,
            "WORDS": self.size,
            "BLOCK_RAM": self._block_ram(),
            "DISTANCE_BITS": self._walked._distance_bits(),
            "LOOPS": len(self._loops),
            "COUNTS": literal(np.array([loop.length for loop in self._loops]), 32),
            "READ_MOVES": self._moves([loop.stride for loop in self._loops]),
            "OLDEST_MOVES": self._moves([loop.stride * loop.frees for loop in self._loops]),
            "READ_START": self._start,
            "OLDEST_START": int(self._walked._oldest[0]),
        }
        if self._padding:
            values["PADDING_LOOPS"] = literal(np.array([entry[:2] for entry in self._padding]), 32)
            for name, (_, _, marks) in zip(
                ("PADDED_ROWS", "PADDED_COLUMNS"), self._padding, strict=True
            ):
                missing = [(0, 2 ** max(1, (size - 1).bit_length()) - size) for size in marks.shape]
                values[name] = literal(np.pad(marks, missing).astype(int), 1)
        return values


def _least_from_here(values: np.ndarray, afterwards: int) -> np.ndarray:
    return np.minimum.accumulate(np.minimum(values, afterwards)[::-1])[::-1]


def window_in_turn(
    window: Window, source: Stream, passes: int = 1, by_channel: bool = False
) -> Reread:
    """Gives one position after another, `passes` times. `by_channel`, it goes through all positions
    for the first word of channels, then for the second, as a depthwise layer wants.
    """
    rows, columns, pixel = window.rows, window.columns, window.channels // source.elements
    line = columns.size * pixel
    taps = [Loop(columns.kernel, columns.dilation * pixel), Loop(rows.kernel, rows.dilation * line)]
    inner = [*taps, Loop(pixel, 1)] if by_channel else [Loop(pixel, 1), *taps]
    slides = [
        Loop(columns.windows, columns.stride * pixel, True),
        Loop(rows.windows, rows.stride * line, True),
    ]
    tap = 0 if by_channel else 1
    padding = [(5, tap + 1, rows.in_padding), (4, tap, columns.in_padding)]
    start = -(rows.before * line + columns.before * pixel)
    return Reread(source, [*inner, Loop(passes, 0), *slides], start, padding)


def repeats(source: Stream, words: int, passes: int) -> Reread:
    """Gives each vector of this many words `passes` times."""
    return Reread(
        source, [Loop(words, 1), Loop(passes, 0), Loop(source.words // words, words, True)]
    )


def upsampling(source: Stream, sizes: tuple[int, int], factors: tuple[int, int]) -> Reread:
    pixel = source.words // (sizes[0] * sizes[1])
    across = [Loop(pixel, 1), Loop(factors[1], 0), Loop(sizes[1], pixel)]
    return Reread(source, [*across, Loop(factors[0], 0), Loop(sizes[0], sizes[1] * pixel, True)])
