"""A folded exact layer's products in DSPs, several to each, added in their cascades."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from finn_lutmu.accelerator.products import ANY_WIDTH, Array, Factors, Products, plan_of, slices
from finn_lutmu.unit.compressor import LUT_INPUTS
from finn_lutmu.unit.core import Core, Term, bits_of
from finn_lutmu.unit.resources import Parts, sum_parts
from finn_lutmu.unit.sums import Operand, SumPlan, plan_sum
from finn_lutmu.unit.target import Time
from finn_lutmu.unit.verilog import concatenation

_DSP_INPUT_BITS = 17  # unsigned, of the narrow port
_MOST_PACKED, _LONGEST_CASCADE = 4, 3
_OVERLAP_BITS = 2  # by which a packed sum may reach into the next, and still be recovered
_FEWEST_DSP_BITS = 12  # of all products in one DSP. Less is cheaper in LUTs


class Packing(NamedTuple):
    """One DSP multiplies an input with the weights of `columns` columns, `spacing` bits apart, and
    a cascade of DSPs adds up `cascade` such products.
    """

    columns: int
    spacing: int
    cascade: int
    overlaps: bool


def dsp_packing(factors: Factors, array: Array, port_bits: int) -> Packing | None:
    """The most products that fit a DSP with this wide port, or None where LUTs are cheaper."""
    largest, narrowest = factors.largest_product, min(factors.input_bits, factors.weight_bits)
    if factors.input_bits > _DSP_INPUT_BITS or factors.weight_bits > port_bits or narrowest == 1:
        return None

    def spacing(columns: int) -> int:
        room = (port_bits - factors.weight_bits) // max(1, columns - 1)
        return room if columns > 1 else (_LONGEST_CASCADE * largest).bit_length()

    def cascade(bits: int) -> int:
        return min(_LONGEST_CASCADE, (2**bits - 2**_OVERLAP_BITS) // max(1, largest))

    sizes = range(1, 2 if array.depthwise else _MOST_PACKED + 1)
    most = max(n for n in sizes if cascade(spacing(n) + _OVERLAP_BITS) >= 2)
    if largest < 2 ** (LUT_INPUTS - 1) or most * largest.bit_length() < _FEWEST_DSP_BITS:
        return None
    columns = math.ceil(array.pe / math.ceil(array.pe / most))  # fewer, if that takes no more DSPs
    bits = spacing(columns)
    overlaps = columns > 1 and cascade(bits) < min(2, array.simd)
    # The low bits of an overlapping sum are worked out in LUTs, which have room for two products.
    return Packing(
        columns, bits, min(array.simd, 2 if overlaps else max(1, cascade(bits))), overlaps
    )


class DspProducts(Products):
    """Stored weights are multiplied, and the sum of the inputs takes their offset out again.

    Where packed sums overlap, each *spills* up to 3 into the next one's field. That field's two
    low bits, less those that its own sum must have, tell how much. FINN's MVU does likewise.
    """

    def __init__(self, factors: Factors, array: Array, packing: Packing, primitive: bool) -> None:
        super().__init__(factors, array)
        self._packing, self._primitive = packing, primitive
        self._cascades = slices(array.simd, packing.cascade)
        self._packs = slices(array.pe, packing.columns)
        self._sum_bits = (packing.cascade * factors.largest_product + 3).bit_length()
        target, cascades = array.target, len(self._cascades)
        self._dsp_cycles = packing.cascade + 1
        # A DSP's output register is as slow as a LUT, and a spill takes one more.
        field, spill = (Time(array.start.cycles + self._dsp_cycles, target.luts(n)) for n in (1, 2))
        self._inputs = self._across(
            array.simd * bool(factors.offset), factors.input_bits, array.start
        )
        self._spills = self._across(cascades * packing.overlaps, _OVERLAP_BITS, spill)
        self._fields = {top: self._across(cascades, self._field(top), field) for top in (0, 1)}
        last = max(plan.ready for plan in (self._inputs, self._spills, *self._fields.values()))
        inverted = target.after(last, target.spread(array.pe) + target.luts())
        self._first_cycles = inverted.cycles
        self._totals = {
            (place, count): plan_of([*self._corrections(place, count).values()], target, inverted)
            for count in {count for _, count in self._packs}
            for place in range(count)
        }
        self.ready = max(plan.ready for plan in self._totals.values())

    def _across(self, count: int, bits: int, start: Time) -> SumPlan:
        operands = ((Operand(0, bits), count),) if count else ()
        return plan_sum(operands, ANY_WIDTH, self._array.target, start)

    def _field(self, top: int) -> int:
        return self._sum_bits if top else min(self._sum_bits, self._packing.spacing)

    def _corrections(self, place: int, count: int) -> dict[str, Operand]:
        """The operands of a column's last sum. What is subtracted enters inverted."""
        operands = {"field": Operand(0, self._fields[place == count - 1].width)}
        if self._packing.overlaps and place < count - 1:
            operands["spilled"] = Operand(self._packing.spacing, self._spills.width)
        if self._packing.overlaps and place:
            operands["received"] = Operand(0, self._spills.width)
        if self._factors.offset:
            operands["inputs"] = Operand(self._factors.offset.bit_length() - 1, self._inputs.width)
        return operands

    def parts(self) -> Parts:
        array, cascades = self._array, len(self._cascades)
        sources, spills = array.pe if array.depthwise else 1, array.pe - len(self._packs)
        firsts, totals = [self._inputs] * sources + [self._spills] * spills, list[SumPlan]()
        for _, count in self._packs:
            firsts += [self._fields[0]] * (count - 1) + [self._fields[1]]
            totals += (self._totals[place, count] for place in range(count))
        parts = sum_parts(firsts, cycles=self._first_cycles)
        parts.update(sum_parts(totals, cycles=self.ready.cycles))
        parts["cells"] += sources * self._inputs.width + spills * self._spills.width  # inverters
        if self._packing.overlaps:
            low_bits = (2 if array.target.amd else 4) * cascades + 2 * (array.simd - cascades)
            parts["cells"] += spills * low_bits
            parts["ff"] += spills * cascades * _OVERLAP_BITS * self._dsp_cycles
        if not self._primitive:  # Yosys leaves the cascade's adders and registers outside
            spans = sum(self._span(count) for _, count in self._packs)
            parts["adder"] += (array.simd - cascades) * spans
            parts["ff"] += 2 * array.simd * spans
        parts["dsp"] = array.simd * len(self._packs)
        return parts

    def _span(self, count: int) -> int:
        return (count - 1) * self._packing.spacing + self._sum_bits

    def bases(self, weights: np.ndarray) -> np.ndarray:
        received = np.arange(weights.shape[1]) % self._array.pe % self._packing.columns > 0
        a_step = self._factors.offset * (2**self._inputs.width - 1)
        a_step = a_step + received * (2**self._spills.width - 1)
        return a_step.astype(np.int64) * (len(weights) // self._array.simd)

    def _multiply(self, core: Core, xs: list[str], weights: list[list[str]]) -> str:
        """One cascade, from each lane's input and each lane's weights."""
        factors, spacing, count = self._factors, self._packing.spacing, len(weights[0])
        late = self._packing.cascade - len(xs)
        packed = [
            concatenation([*(f"{spacing}'({weight})" for weight in lane[:-1]), lane[-1]])
            for lane in weights
        ]
        sizes = {
            "LENGTH": len(xs),
            "A_BITS": (count - 1) * spacing + factors.weight_bits,
            "B_BITS": factors.input_bits,
            "SUM_BITS": self._span(count),
            "PRIMITIVE": int(self._primitive),
        }
        total, ports = core.wire(self._span(count)), {"clk": "clk", "b": concatenation(xs)}
        core.instance("lutmu_multiply_add", sizes, **ports, a=concatenation(packed), sum=total)
        return core.delayed(self._span(count), total, late)

    def _spill(self, core: Core, field: str, factors: list[tuple[str, str]]) -> str:
        """What a field has received, from its low bits and those of its own sum's factors."""
        rows = np.arange(64)
        low_bits = bits_of(rows % 4 * (rows >> 2 & 3) + (rows >> 4), _OVERLAP_BITS)
        own = core.look_up(low_bits[:16], concatenation(factors[0]))
        for pair in factors[1:]:
            own = core.look_up(low_bits, concatenation([*pair, own]))
        own = core.delayed(_OVERLAP_BITS, own, self._dsp_cycles)
        difference = bits_of(rows[:16] - (rows[:16] >> 2), _OVERLAP_BITS)
        return core.look_up(difference, concatenation([field, own]))

    def _pack(self, core: Core, inputs: str, weights: str, columns: range) -> list[dict[str, str]]:
        """The values of each column's `_corrections`, but for the sum of the inputs."""
        fields: list[list[Term]] = [[] for _ in columns]
        spills: list[list[Term]] = [[] for _ in columns[1:]]
        for first, length in self._cascades:
            lanes = range(first, first + length)
            total = self._multiply(
                core,
                [self._input(inputs, lane, columns[0]) for lane in lanes],
                [[self._weight(weights, lane, column) for column in columns] for lane in lanes],
            )
            for place, column in enumerate(columns):
                start, bits = place * self._packing.spacing, self._field(column == columns[-1])
                fields[place].append(Term(Operand(0, bits), f"{total}[{start}+:{bits}]"))
                if place and self._packing.overlaps:
                    low = [
                        (
                            self._input(inputs, i, column, 0, 2),
                            self._weight(weights, i, column, 0, 2),
                        )
                        for i in lanes
                    ]
                    spill = self._spill(core, f"{total}[{start}+:2]", low)
                    spills[place - 1].append(Term(Operand(0, _OVERLAP_BITS), spill))
        cycles = self._first_cycles
        spilled = ["", *(core.sum(self._spills, terms, cycles) for terms in spills), ""]
        return [
            {
                "field": core.sum(self._fields[column == columns[-1]], fields[place], cycles),
                "received": f"~{spilled[place]}",
                "spilled": spilled[place + 1],
            }
            for place, column in enumerate(columns)
        ]

    def write(self, core: Core, inputs: str, weights: str, cycles: int) -> list[str]:
        @cache
        def input_sum(column: int) -> str:
            lanes = range(self._array.simd if self._factors.offset else 0)
            operand = Operand(0, self._factors.input_bits)
            terms = [Term(operand, self._input(inputs, lane, column)) for lane in lanes]
            return core.sum(self._inputs, terms, self._first_cycles)

        sums = []
        for first, count in self._packs:
            pack = self._pack(core, inputs, weights, range(first, first + count))
            for place, values in enumerate(pack):
                values["inputs"] = f"~{input_sum(first * self._array.depthwise)}"
                corrections = self._corrections(place, count)
                terms = [Term(operand, values[name]) for name, operand in corrections.items()]
                plan = self._totals[place, count]
                sums.append(core.sum(plan, terms, cycles))
        return sums
