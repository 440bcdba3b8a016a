"""A design under construction: its stages, with converters and room for FIFOs between them."""

import math
from collections import Counter
from dataclasses import dataclass, field

from finn_lutmu.accelerator import windows
from finn_lutmu.accelerator.plumbing import Buffer, Fifo, Merge, Split
from finn_lutmu.accelerator.stage import Stage, Stream
from finn_lutmu.accelerator.taps import Pairs, Taps
from finn_lutmu.accelerator.windows import Window
from finn_lutmu.graph.axes import Axis
from finn_lutmu.unit.shape import divisors

# Of a frame's cycles. Glue that is busier needs FIFOs which cost more than its narrow words save.
_MOST_UTILISATION = 0.8


@dataclass
class Design:
    cycles: int  # that a frame may take
    stages: list[Stage] = field(default_factory=list)
    inputs: dict[str, Stream] = field(default_factory=dict)  # by the node that reads it
    outputs: dict[str, Stream] = field(default_factory=dict)  # by the node that writes it
    left_to_host: list[str] = field(default_factory=list)
    node: str = ""  # the one that stages are now being added for
    allows_block_ram: bool = True  # for that node's buffers
    latency: int = 0  # until the first frame's last word has left; known once buffers are sized
    delays: dict[str, int] = field(default_factory=dict)  # each node's share of that
    stand_in: "Design | None" = None  # for fewer rows, if that was timed in this one's place
    like: "Design | None" = None  # of a stand-in: the design whose stages it is to get
    _verdicts: list[bool] = field(default_factory=list)
    _uses: Counter[str] = field(default_factory=Counter)

    @property
    def streams(self) -> list[Stream]:
        return [*self.inputs.values(), *(one for stage in self.stages for one in stage.outputs)]

    def keeps_up(self, cycles: int, share: float = 1) -> bool:
        """Whether work of so many cycles fits in this share of a frame's. All choices ask here."""
        if self.like:
            self._verdicts.append(self.like._verdicts[len(self._verdicts)])
        else:
            self._verdicts.append(cycles <= share * self.cycles)
        return self._verdicts[-1]

    def add(self, stage: Stage, name: str = "") -> Stream:
        """Add a stage and return its first output. Unless it is a buffer, FIFOs go before it."""
        if not isinstance(stage, Buffer):
            stage.inputs = [self.add(Fifo(stream)) for stream in stage.inputs]
        kind = stage.module.removeprefix("lutmu_") if not name else ""
        stage.node, stage.name = (
            self.node,
            name or f"{self.node}_{kind}{self._uses[self.node + kind]}",
        )
        self._uses[self.node + kind] += 1
        stage.allows_block_ram = self.allows_block_ram
        self.stages.append(stage)
        return stage.outputs[0]

    def converted(self, stream: Stream, elements: int) -> Stream:
        """The same elements, this many to a word."""
        if stream.elements == elements:
            return stream
        if stream.elements % elements == 0:
            return self.add(Split(stream, elements))
        if elements % stream.elements == 0:
            return self.add(Merge(stream, elements))
        narrow = math.gcd(stream.elements, elements)
        fast_enough = self.keeps_up(stream.total // narrow, _MOST_UTILISATION)
        between = narrow if fast_enough else math.lcm(stream.elements, elements)
        return self.converted(self.converted(stream, between), elements)

    def word_size(self, stream: Stream, length: int, total: int = 0) -> int:
        """The elements to a word, a divisor of `length`, for glue that moves `total` in a frame.

        That is the least that is fast enough, or else a little more if that spares a converter.
        """
        total = max(total, stream.total)
        fast = [n for n in divisors(length) if self.keeps_up(total // n, _MOST_UTILISATION)]
        fast = fast or [length]
        near = [n for n in fast if n <= 2 * fast[0]]
        return min(
            near,
            key=lambda n: (
                n != stream.elements,
                bool(n % stream.elements and stream.elements % n),
                n,
            ),
        )

    def narrowed(self, stream: Stream, length: int, total: int = 0) -> Stream:
        return self.converted(stream, self.word_size(stream, length, total))

    def words_in_turn(self, window: Window) -> list[int]:
        """The channels to a word with which one position after another is fast enough."""
        return [n for n in divisors(window.channels) if self.keeps_up(window.cycles_in_turn(n))]

    def _taps(self, stream: Stream, axis: Axis, run: int, groups: int = 1) -> Stream:
        return stream if axis == Axis(axis.size) else self.add(Taps(stream, axis, run, groups))

    def whole_windows(self, window: Window) -> Stream:
        rows, columns = window.rows, window.columns
        stream = self.converted(window.source, window.channels)
        return self._taps(self._taps(stream, rows, columns.size), columns, 1, rows.kernel)

    def pooled(self, window: Window, sums: bool) -> Stream:
        """The sum or the maximum of each window, at a pixel in each cycle: an axis at a time."""
        stream = self.converted(window.source, window.channels)
        for axis, run in ((window.rows, window.columns.size), (window.columns, 1)):
            stream = self._taps(stream, axis, run)
            while stream.elements > window.channels:
                stream = self.add(Pairs(stream, window.channels, sums))
        return stream

    def vectors(
        self, source: Stream | Window, elements: int, length: int, passes: int = 1
    ) -> Stream:
        """Vectors of this length in words of so many elements, each `passes` times over."""
        if isinstance(source, Window):
            in_turn = self.words_in_turn(source)
            if elements in in_turn and length == source.positions * source.channels:
                return self.add(
                    windows.window_in_turn(source, self.converted(source.source, elements), passes)
                )
            if in_turn:
                word = min(
                    in_turn,
                    key=lambda n: (
                        bool(n % elements and elements % n),
                        abs(math.log(n / elements)),
                    ),
                )
                source = self.add(
                    windows.window_in_turn(source, self.converted(source.source, word))
                )
            else:
                source = self.whole_windows(source)
        stream = self.converted(source, elements)
        return (
            self.add(windows.repeats(stream, length // elements, passes)) if passes > 1 else stream
        )

    def stream(self, source: Stream | Window) -> Stream:
        """For a reader that takes words of any size."""
        if isinstance(source, Stream):
            return source
        total = source.count * source.positions * source.channels
        word = self.word_size(source.source, source.channels, total)
        return self.vectors(source, word, source.positions * source.channels)
