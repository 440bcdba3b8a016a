"""Chooses the size of every FIFO and line buffer: enough for the frame rate, and no more.

With endless buffers and evenly paced inputs, the design shows how much each would hold. Those sizes
are enough. Each is then cut, the largest first, for as long as the design neither hangs nor slows.
"""

import bisect
import math
from dataclasses import dataclass

import numpy as np

from finn_lutmu.accelerator.design import Design
from finn_lutmu.accelerator.plumbing import Buffer, Fifo
from finn_lutmu.accelerator.stage import Port, Stream
from finn_lutmu.accelerator.timing import Schedule, Timing

_MOST_EVENTS = 3 * 10**9  # in all trials together. Beyond it, the smallest buffers stay as they are
# A build assembles one design several times, and a goal's stages mostly share their timing.
_SIZES_BY_TIMING: dict[tuple[object, ...], list[int]] = {}


@dataclass(frozen=True)
class Run:
    timing: Timing
    schedule: Schedule
    ports: dict[Stream, Port]
    frames: int

    @property
    def hangs(self) -> bool:
        return any(len(self.schedule[s]) < self.frames * s.length for s in self.timing.series)

    @property
    def period(self) -> int:
        """The most that any event of the last frame lags the same event of the frame before."""
        last = (self.schedule[s][-2 * s.length :].reshape(2, -1) for s in self.timing.series)
        return max(int((later - earlier).max()) for earlier, later in last)

    def frame_ends(self, design: Design) -> np.ndarray:
        taken = (self.ports[stream].taken for stream in design.outputs.values())
        return np.max([self.schedule[s][s.length - 1 :: s.length] for s in taken], axis=0)


def run_design(design: Design, frames: int, period: int, evenly: bool = False) -> Run:
    """A frame comes every `period` cycles: all its words at once, or spread over that time."""
    timing, ports = Timing(), dict[Stream, Port]()

    def port_of(stream: Stream) -> Port:
        port = ports[stream] = Port(timing.new(stream.words), timing.new(stream.words))
        timing.after(port.offered, port.taken, back=1, cycles=1)
        timing.after(port.taken, port.offered)
        return port

    for stream in design.inputs.values():
        words = np.arange(frames * stream.words)
        due = words * period // stream.words if evenly else words // stream.words * period
        timing.after(port_of(stream).offered, timing.fixed(due, stream.words))
    for stage in design.stages:
        if isinstance(stage, Fifo) and not stage.size:
            ports[stage.outputs[0]] = ports[stage.inputs[0]]
        else:
            stage.state_rules(
                timing, [ports[s] for s in stage.inputs], list(map(port_of, stage.outputs))
            )
    return Run(timing, timing.run(frames), ports, frames)


class _Trials:
    def __init__(self, design: Design, frames: int) -> None:
        self._design, self._frames, self._events = design, frames, 0

    def allow(self, sizes: dict[Buffer, int]) -> bool:
        """Try these sizes, and keep them if the design keeps its rate."""
        if self._events > _MOST_EVENTS:
            return False
        before = {buffer: buffer.size for buffer in sizes}
        for buffer, size in sizes.items():
            buffer.size = size
        run = run_design(self._design, self._frames, self._design.cycles)
        self._events += sum(map(len, run.schedule.by_series))
        if not run.hangs and run.period <= self._design.cycles:
            return True
        for buffer, size in before.items():
            buffer.size = size
        return False

    def drop(self, fifos: list[Buffer]) -> None:
        """Most FIFOs are not needed at all, so they are tried in groups."""
        if fifos and not self.allow(dict.fromkeys(fifos, 0)) and len(fifos) > 1:
            self.drop(fifos[: len(fifos) // 2])
            self.drop(fifos[len(fifos) // 2 :])

    def cut(self, buffer: Buffer) -> None:
        sizes = [size for size in buffer.smaller_sizes() if size]
        if not any(self.allow({buffer: size}) for size in sizes[:2] if isinstance(buffer, Fifo)):
            rest = sizes[2:] if isinstance(buffer, Fifo) else sizes
            bisect.bisect_left(rest, True, key=lambda size: self.allow({buffer: size}))


def size_buffers(design: Design) -> None:
    """Set the sizes, and raise `design.cycles` to the slowest stage's if that is slower."""
    first = run_design(design, 1, design.cycles, evenly=True)
    design.cycles = max(design.cycles, *(series.length for series in first.timing.series))
    frames = 3 + math.ceil(first.frame_ends(design)[0] / design.cycles)
    endless = run_design(design, frames, design.cycles, evenly=True)
    buffers = [stage for stage in design.stages if isinstance(stage, Buffer)]
    for buffer, size in [(buffer, buffer.size_used(endless.schedule)) for buffer in buffers]:
        buffer.size = size

    buffers.sort(key=lambda buffer: -buffer.size * buffer.inputs[0].width)
    key = design.cycles, endless.timing.digest(), *(buffer.name for buffer in buffers)
    if key not in _SIZES_BY_TIMING:
        trials = _Trials(design, frames)
        trials.drop([buffer for buffer in buffers if isinstance(buffer, Fifo)])
        for buffer in buffers:
            trials.cut(buffer)
        _SIZES_BY_TIMING[key] = [buffer.size for buffer in buffers]
    for buffer, size in zip(buffers, _SIZES_BY_TIMING[key], strict=True):
        buffer.size = size
