"""What a design is made of: stages, each one RTL module, and the streams between them."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from qonnx.core.datatype import BaseDataType, DataType

from finn_lutmu.accelerator.timing import NO_RULE, Series, Timing
from finn_lutmu.design.cost import LUTS_PER_BRAM18
from finn_lutmu.unit.core import wrapper
from finn_lutmu.unit.resources import Parts, lut_ram_luts

GROUPS = "units", "exact", "glue"


class NoHardware(Exception):
    """A node has no RTL here. The message says why."""


@dataclass(frozen=True, eq=False)
class Stream:
    """From one stage to one other."""

    datatype: BaseDataType
    elements: int  # in a word
    words: int  # in a frame

    @property
    def bits(self) -> int:
        return self.datatype.bitwidth()

    @property
    def width(self) -> int:
        return self.elements * self.bits

    @property
    def total(self) -> int:
        return self.elements * self.words

    @property
    def signed(self) -> int:
        """As a Verilog parameter. A bipolar value travels as 0 or 1."""
        return int(self.datatype.signed() and self.datatype != DataType["BIPOLAR"])

    def in_words_of(self, elements: int) -> "Stream":
        return Stream(self.datatype, elements, self.total // elements)


class Port(NamedTuple):
    """The events on a stream. The producer holds back the first, and the consumer the second."""

    offered: Series
    taken: Series


def only_at(count: int, places: np.ndarray, index: np.ndarray | None = None) -> np.ndarray:
    """An index under which only these events wait: the k-th of them for event `index[k]`, or k."""
    whole = np.full(count, NO_RULE, np.int32)
    whole[places] = np.arange(len(places)) if index is None else index
    return whole


def ends_of_runs(count: int, length: int) -> np.ndarray:
    """The last event of each run of `length`."""
    return np.arange(length - 1, count, length, dtype=np.int32)


class Stage:
    module: ClassVar[str]
    group: ClassVar[str] = "glue"  # one of GROUPS

    def __init__(self, inputs: list[Stream], outputs: list[Stream]) -> None:
        self.inputs, self.outputs = inputs, outputs
        self.name = self.node = ""  # its own module's, and that of the graph's node that it serves
        self.allows_block_ram = True  # for its buffers

    def parameters(self) -> dict[str, Any]:
        raise NotImplementedError

    def files(self) -> dict[str, str]:
        """A module with FINN's port names around the stage's own, and any generated ones."""
        inputs, outputs = ([s.width for s in side] for side in (self.inputs, self.outputs))
        top = wrapper(self.name, self.module, inputs, outputs, self.parameters())
        return {f"{self.name}.v": top}

    def parts(self) -> Parts:
        """What the cost model counts of it."""
        raise NotImplementedError

    def _block_ram(self) -> int:
        """Whether its buffers are in block RAM, as a Verilog parameter."""
        return int(self.parts()["bram18"] > 0)

    def state_rules(self, timing: Timing, inputs: list[Port], outputs: list[Port]) -> None:
        """Tell when the module takes and offers each word."""
        raise NotImplementedError


def into_register(timing: Timing, source: Port, target: Port, places: np.ndarray) -> None:
    """The input words at these places each put an output word into a register."""
    timing.after(source.taken, target.taken, only_at(source.taken.length, places), back=1)
    timing.after(target.offered, source.taken, places.astype(np.int32), cycles=1)


def through_pipeline(
    timing: Timing, steps: Series, target: Port, latency: int, places: int
) -> None:
    """Equal runs of steps each make an output word, as lutmu_output.sv lets them."""
    ends = ends_of_runs(steps.length, steps.length // target.offered.length)
    timing.after(steps, target.taken, only_at(steps.length, ends), back=places, cycles=1)
    timing.after(target.offered, steps, ends, cycles=latency)


def steps_on_words(
    timing: Timing, source: Port, count: int, firsts: np.ndarray, length: int
) -> Series:
    """Steps of which those from each of `firsts` on work for `length` cycles on one input word."""
    steps = timing.new(count)
    timing.after(steps, source.offered, only_at(count, firsts))
    timing.after(source.taken, steps, (firsts + length - 1).astype(np.int32))
    return steps


def ram_parts(words: int, width: int, allows_blocks: bool) -> Parts:
    """Those of a lutmu_ram, in the cheaper kind of memory."""
    luts = lut_ram_luts(words, width)
    blocks = min(math.ceil(words / (512 << k)) * math.ceil(width / (36 >> k)) for k in range(6))
    in_blocks = allows_blocks and blocks * LUTS_PER_BRAM18 < luts
    return Counter(bram18=blocks) if in_blocks else Counter(cells=luts, ff=width)
