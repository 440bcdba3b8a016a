"""The adders of one column, in either form: their structure, cells and registers."""

from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from finn_lutmu.unit import compressor
from finn_lutmu.unit.target import Target, Time

# By the LUTs of a slice: whole cells, which chains of three and five places nearly fill.
_STRING_PLACES = {4: 12, 8: 16}


class Operand(NamedTuple):
    """An unsigned number of `bits` bits, shifted left."""

    shift: int
    bits: int


Operands = tuple[tuple[Operand, int], ...]  # sorted, each with how often it occurs


class SumPlan(NamedTuple):
    """With `decides`, the result is one bit: whether the sum reaches a constant."""

    operands: Operands
    width: int  # of the sum
    decides: bool
    target: Target
    luts: int = 0
    carry4: int = 0
    levels: tuple[compressor.Level, ...] = ()  # of counters, in the AMD form
    registers: tuple[bool, ...] = ()  # whether one stands before each level, in either form
    ready: Time = Time()
    ff: int = 0


class TreeNode(NamedTuple):
    """A partial sum of the portable form: at most `largest`, shifted left."""

    shift: int
    largest: int

    def plus(self, other: "TreeNode") -> "TreeNode":
        shift = min(self.shift, other.shift)
        return TreeNode(shift, sum(node.largest << node.shift - shift for node in (self, other)))

    def top(self, width: int) -> int:
        """The rank above its highest bit, in a sum of this width."""
        return min(width, self.shift + self.largest.bit_length())


def tree_leaves(operands: Operands) -> list[TreeNode]:
    return [TreeNode(shift, 2**bits - 1) for (shift, bits), n in operands for _ in range(n)]


def heap_of(operands: Operands) -> compressor.Heap:
    heights = [0] * max((shift + bits for (shift, bits), _ in operands), default=0)
    for (shift, bits), count in operands:
        for rank in range(shift, shift + bits):
            heights[rank] += count
    return tuple(heights)


def strings_of(level: compressor.Level, target: Target) -> list[list[int]]:
    return compressor.strings(level, _STRING_PLACES[target.cells.slice_luts])


class _Step(NamedTuple):
    """One level of a sum."""

    bits: int  # that enter it or pass it by
    delay: float


def _adder_tree(plan: SumPlan) -> tuple[SumPlan, list[_Step]]:
    """Neighbours are added in pairs."""
    width, target = plan.width, plan.target
    nodes, luts, carry4, steps = tree_leaves(plan.operands), 0, 0, []
    while len(nodes) > 1:
        pairs = list(zip(nodes[::2], nodes[1::2], strict=False))
        # Only where two operands meet does a bit take a LUT.
        luts += sum(
            max(0, min(a.top(width), b.top(width)) - max(a.shift, b.shift)) for a, b in pairs
        )
        places = [a.plus(b).top(width) - max(a.shift, b.shift) for a, b in pairs]
        carry4 += sum(map(target.carry4, places))
        bits = sum(node.top(width) - node.shift for node in nodes)
        steps.append(_Step(bits, target.chain(max(places))))
        nodes = [a.plus(b) for a, b in pairs] + nodes[2 * len(pairs) :]
    if plan.decides:
        luts += max(1, compressor.comparator_luts(width))
        steps.append(_Step(width, target.chain(width)))
    return plan._replace(luts=luts, carry4=carry4), steps


def _compressor(plan: SumPlan) -> tuple[SumPlan, list[_Step]]:
    heap, target = heap_of(plan.operands), plan.target
    levels = (
        compressor.plan_comparison(heap) if plan.decides else compressor.plan_sum(heap, plan.width)
    )
    carry4, steps, bits = 0, [], sum(heap)
    for level in levels:
        places = [max(3, sum(string)) for string in strings_of(level, target) if sum(string)]
        carry4 += sum(map(target.carry4, places))
        # A ternary adder's LUTs pass a carry of their own to the next rank's.
        is_ternary = any(counter.kind == "adder" and max(counter.takes) > 2 for counter in level)
        delay = target.luts(is_ternary) + max(map(target.chain, places), default=target.luts())
        steps.append(_Step(bits, delay))
        bits += sum(sum(counter.gives) - sum(counter.takes) for counter in level)
    luts = compressor.luts_of(levels)
    return plan._replace(luts=luts, carry4=carry4, levels=tuple(levels)), steps


@lru_cache(maxsize=2**14)
def _untimed(
    operands: Operands, most_bits: int, target: Target, decides: bool
) -> tuple[SumPlan, list[_Step]]:
    """A plan, and its levels."""
    width = compressor.largest_sum(heap_of(operands)).bit_length()
    plan = SumPlan(operands, width if decides else min(width, most_bits), decides, target)
    return (_compressor if target.amd else _adder_tree)(plan) if operands else (plan, [])


@lru_cache(maxsize=2**14)
def plan_sum(
    operands: Operands,
    most_bits: int,
    target: Target,
    start: Time,
    decides: bool = False,
    fanout: int = 1,
) -> SumPlan:
    """Plan the sum of these operands.

    Args:
        operands: What is added.
        most_bits: The sum is known to fit in so many bits, or is wanted modulo that.
        target: The AMD form is a compressor, and any other a tree of two-input adders.
        start: When the operands are ready.
        decides: Whether the result is only a comparison of the sum with a constant.
        fanout: How many sums read each operand.
    """
    plan, steps = _untimed(operands, most_bits, target, decides)
    delays = (step.delay + (not place) * target.spread(fanout) for place, step in enumerate(steps))
    cycles, ready = target.schedule(start, delays)
    registers = tuple(before < own for before, own in pairwise((start.cycles, *cycles)))
    ff = sum(step.bits for step, held in zip(steps, registers, strict=True) if held)
    return plan._replace(registers=registers, ready=ready, ff=ff)


def operands_of(operands: Iterable[Operand]) -> Operands:
    return tuple(sorted(Counter(operands).items()))
