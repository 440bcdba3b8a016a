"""The adders of an exact layer that is not folded, whose weights are therefore constants.

A product is a few shifted copies of its input: one for each digit of the weight in canonical
signed-digit form. Inputs whose weights differ only in sign and by powers of two are added up first
where that pays, so that only their sum is multiplied. What is subtracted enters inverted,
which in the AMD form only changes the tables of the first LUTs.
"""

from collections import Counter
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from finn_lutmu.accelerator.products import ANY_WIDTH, Array
from finn_lutmu.unit.core import Core, Term
from finn_lutmu.unit.resources import Parts, sum_parts
from finn_lutmu.unit.sums import Operand, SumPlan, operands_of, plan_sum

_LAST_ADDER_BITS = 1.5  # a sum's last adder costs about as much as this many rows more


@cache
def signed_digits(number: int) -> tuple[tuple[int, bool], ...]:
    """The (shift, negative) of the fewest powers of two that add up to a positive number."""
    digits, rest, shift = [], number, 0
    while rest:
        if rest % 2:
            negative = rest % 4 == 3
            digits.append((shift, negative))
            rest += 1 if negative else -1
        rest, shift = rest // 2, shift + 1
    plain = [(shift, False) for shift in range(number.bit_length()) if number >> shift & 1]
    return tuple(plain if len(plain) <= len(digits) else digits)


class _Copy(NamedTuple):
    """An input or a group's sum, shifted and perhaps inverted."""

    source: int  # the input's weight, or the group's place
    operand: Operand
    negative: bool

    @property
    def base(self) -> int:
        return self.negative * (2**self.operand.bits - 1 << self.operand.shift)


def _copies(source: int, bits: int, factor: int) -> Iterator[_Copy]:
    for shift, negative in signed_digits(abs(factor)):
        yield _Copy(source, Operand(shift, bits), negative != (factor < 0))


def _groups(counts: dict[int, int], bits: int) -> dict[int, list[_Copy]]:
    """The copies for each weight, by the odd factor that their sum is multiplied with."""
    by_factor: dict[int, list[int]] = {}
    for weight in filter(None, counts):
        by_factor.setdefault(abs(weight) // (weight & -weight), []).append(weight)
    groups: dict[int, list[_Copy]] = {1: []}
    for factor, weights in by_factor.items():
        digits, members = len(signed_digits(factor)), sum(counts[weight] for weight in weights)
        width = (sum(abs(w) * counts[w] for w in weights) // factor << bits).bit_length()
        pays = members * bits * (digits - 1) > width * (digits + _LAST_ADDER_BITS)
        shared = factor if pays else 1
        for weight in weights:
            groups.setdefault(shared, []).extend(_copies(weight, bits, weight // shared))
    return {factor: copies for factor, copies in groups.items() if copies}


class _Column:
    """It is planned from how often each weight occurs, as folding prices many candidates."""

    def __init__(self, weights: np.ndarray, bits: int, array: Array, decides: bool) -> None:
        target, fanout = array.target, 1 if array.depthwise else array.pe
        values, occurrences = np.unique(weights, return_counts=True)
        self._weights, counts = (
            weights,
            dict(zip(values.tolist(), occurrences.tolist(), strict=True)),
        )

        def plan(copies: list[_Copy], decides: bool = False) -> SumPlan:
            operands = Counter[Operand]()
            for copy in copies:
                operands[copy.operand] += counts[copy.source]
            ordered = tuple(sorted(operands.items()))
            return plan_sum(ordered, ANY_WIDTH, target, array.start, decides, fanout)

        groups = _groups(counts, bits)
        self._of_inputs = [copy for own in groups.values() for copy in own]
        self.base = sum(f * c.base * counts[c.source] for f, own in groups.items() for c in own)
        self._groups: list[tuple[SumPlan, list[_Copy]]] = []
        self._of_groups: list[_Copy] = []
        if groups.keys() - {1}:
            for place, (factor, own) in enumerate(groups.items()):
                self._groups.append((plan(own), own))
                self._of_groups += _copies(place, self._groups[-1][0].width, factor)
            self.base += sum(copy.base for copy in self._of_groups)
            operands = operands_of(copy.operand for copy in self._of_groups)
            grouped = max(plan.ready for plan, _ in self._groups)
            self.group_cycles = grouped.cycles
            self.total = plan_sum(operands, ANY_WIDTH, target, grouped, decides)
        else:
            self.total = plan(self._of_inputs, decides)
        self.ready = self.total.ready
        self.group_plans = [plan for plan, _ in self._groups]

    def inverted_inputs(self) -> np.ndarray:
        return np.isin(self._weights, [copy.source for copy in self._of_inputs if copy.negative])

    def inverted_group_bits(self) -> int:
        return sum({c.source: c.operand.bits for c in self._of_groups if c.negative}.values())

    def write(self, core: Core, inputs: list[str], cycles: int, threshold: int) -> str:
        def of_inputs(copies: list[_Copy]) -> list[Term]:
            return [
                Term(operand, inputs[place], negative)
                for weight, operand, negative in copies
                for place in np.flatnonzero(self._weights == weight)
            ]

        if not self._groups:
            return core.sum(self.total, of_inputs(self._of_inputs), cycles, threshold)
        sums = [core.sum(plan, of_inputs(own), self.group_cycles) for plan, own in self._groups]
        terms = [
            Term(operand, sums[place], negative) for place, operand, negative in self._of_groups
        ]
        return core.sum(self.total, terms, cycles, threshold)


class ConstantProducts:
    """For (inputs, outputs) weights on unsigned inputs. With `decides`, each column gives only
    whether its sum reaches a threshold. For a price, one column may stand for all of the array.
    """

    def __init__(self, weights: np.ndarray, bits: int, array: Array, decides: bool) -> None:
        self._inputs, self._bits, self._depthwise = len(weights), bits, array.depthwise
        self._amd, self._copies = array.target.amd, array.pe // weights.shape[1]
        self._columns = [_Column(column, bits, array, decides) for column in weights.T]
        self.ready = max(column.ready for column in self._columns)

    def bases(self, weights: np.ndarray) -> np.ndarray:
        """As in `Products`."""
        return np.array([column.base for column in self._columns], np.int64)

    def parts(self) -> Parts:
        parts = sum_parts([one.total for one in self._columns], self._copies, self.ready.cycles)
        for column in (column for column in self._columns if column.group_plans):
            parts.update(sum_parts(column.group_plans, self._copies, column.group_cycles))
        if not self._amd:
            inverted = np.array([column.inverted_inputs() for column in self._columns])
            inputs = int(inverted.sum() if self._depthwise else inverted.any(axis=0).sum())
            groups = sum(column.inverted_group_bits() for column in self._columns)
            parts["cells"] += inputs * self._bits + groups * self._copies
        return parts

    def write(self, core: Core, inputs: str, thresholds: list[int], cycles: int) -> list[str]:
        """Each column's result. The word goes by input, and if depthwise then by column."""
        results, stride = [], len(self._columns) if self._depthwise else 1
        for place, column in enumerate(self._columns):
            starts = (np.arange(self._inputs) * stride + place * self._depthwise) * self._bits
            sources = [f"{inputs}[{start}+:{self._bits}]" for start in starts]
            results.append(column.write(core, sources, cycles, thresholds[place]))
        return results
