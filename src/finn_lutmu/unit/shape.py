"""A LUT-MU's sizes and folding: all that its cycles and cost depend on."""

import math
from dataclasses import dataclass, field

import numpy as np

from finn_lutmu.design.form import TableForm
from finn_lutmu.finn_compat import MAX_STREAM_BITS
from finn_lutmu.unit.target import DEFAULT_TARGET, Target


def divisors(number: int) -> list[int]:
    small = [factor for factor in range(1, math.isqrt(number) + 1) if number % factor == 0]
    return sorted({*small, *(number // factor for factor in small)})


def division_problem(option: str, value: int, total: int, things: str) -> str | None:
    if value >= 1 and total % value == 0:
        return None
    choices = ", ".join(map(str, divisors(total)))
    return f"{option} = {value} does not divide its {total} {things}. Choose from: {choices}."


@dataclass(frozen=True, kw_only=True)
class UnitShape(TableForm):
    """A form as it is built."""

    input_groups: int  # equal slices of the input, each read only by its own share of codebooks
    accumulator_bits: int
    S: int = 1
    E: int = 1
    output_depth: int = 1  # outputs that together are one code of the next unit
    entry_bits: np.ndarray | None = field(default=None, compare=False)  # as in `Unit`
    datapath: str = "amd"  # these three as in `Target`
    family: str = DEFAULT_TARGET.family
    clock_ns: float = DEFAULT_TARGET.clock_ns

    @property
    def target(self) -> Target:
        return Target(self.datapath, self.family, self.clock_ns)

    @property
    def has_constant_splits(self) -> bool:
        """Whether each level of each tree compares one input with one constant."""
        return self.by_level and self.S == 1 and self.input_bits > 1

    @property
    def lanes(self) -> int:
        """Codebooks looked up in one cycle."""
        return self.codebooks // self.S

    @property
    def columns(self) -> int:
        """Outputs summed in one cycle."""
        return self.outputs // self.E

    @property
    def beats(self) -> int:
        """Words in which one input vector arrives."""
        return math.gcd(self.S, self.input_groups)

    @property
    def input_width(self) -> int:
        return self.inputs // self.beats * self.input_bits

    @property
    def output_width(self) -> int:
        return self.columns * self.output_bits

    @property
    def tree_steps(self) -> int:
        """Steps after which every lane meets the same trees again."""
        trees = self.codebooks // self.positions
        return trees // math.gcd(trees, self.lanes)

    @property
    def allocator_choices(self) -> int:
        """Among how many of a word's elements a level picks, over the steps."""
        steps_per_word = self.S // self.beats
        if self.inputs == self.codebooks * self.depth or self.input_groups == 1:
            return steps_per_word
        period = math.lcm(self.tree_steps, steps_per_word)
        return min(period, math.ceil(self.inputs / self.codebooks) * steps_per_word)

    @property
    def starts_at_threshold(self) -> bool:
        """Whether each accumulator only ever meets one threshold, which it can then start from."""
        return self.threshold_steps == self.E == 1 and self.S > 1

    @property
    def cycles(self) -> int:
        return self.vectors * self.S * self.E

    @property
    def widths(self) -> np.ndarray:
        """(codebooks, outputs): the bits of each connection's entries, or 0 if there is none."""
        bits = self.table_bits if self.entry_bits is None else self.entry_bits
        return np.broadcast_to(bits, (self.codebooks, self.outputs))

    @property
    def table_size_bits(self) -> int:
        return self.leaves * int(self.widths.sum())

    @property
    def reads(self) -> int:
        """Table entries that are added up for one vector."""
        return int(np.count_nonzero(self.widths))

    def word_cycles(self) -> tuple[np.ndarray, np.ndarray]:
        """With no stall: when each input word of a frame is taken, and each output's last step."""
        starts = np.arange(self.vectors)[:, None] * self.S * self.E
        words = self.outputs // self.columns
        taken = starts + np.arange(self.beats) * (self.S // self.beats)
        given = starts + np.arange(1, words + 1) * (self.S * self.E // words) - 1
        return taken.ravel(), given.ravel()

    def folding_problem(self) -> str | None:
        """Why this (S, E) cannot be built, and how to fix it."""
        problem = division_problem("S", self.S, self.codebooks, "codebooks")
        things = "outputs" if self.output_depth == 1 else f"codes of {self.output_depth} outputs"
        problem = problem or division_problem(
            "E", self.E, self.outputs // self.output_depth, things
        )
        for option, side, width in (("S", "input", "input_width"), ("E", "output", "output_width")):
            if not problem and getattr(self, width) > MAX_STREAM_BITS:
                problem = (
                    f"(S, E) = ({self.S}, {self.E}) needs an {side} stream of "
                    f"{getattr(self, width)} bits, and the limit is {MAX_STREAM_BITS}. "
                    f"Raise {option}."
                )
        return problem


@dataclass(frozen=True)
class EncoderShape(UnitShape):
    """Encoders with no table behind them. Every step gives out its codes, as single bits."""

    @property
    def columns(self) -> int:
        return self.lanes * self.depth
