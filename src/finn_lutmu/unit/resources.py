"""Estimates of what a LUT-MU takes on UltraScale+, as Yosys counts the cells of its RTL."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TypeVar

from finn_lutmu.design.cost import Cost
from finn_lutmu.unit.compressor import comparator_luts
from finn_lutmu.unit.devices import FAMILIES, family_of
from finn_lutmu.unit.lowering import Lowering
from finn_lutmu.unit.roms import PAIRED_ROWS, Rom, lut_rom, mux_luts
from finn_lutmu.unit.shape import EncoderShape, UnitShape
from finn_lutmu.unit.sums import SumPlan
from finn_lutmu.unit.target import Target

Parts = Counter[str]

# LUTs for each of the things that are counted as parts; benchmarks/cost_model.py fits them. Cells
# that the RTL instantiates are counted as "cells", and cost exactly one.
LUTS_PER_PART = {
    "control": 0.91,
    "allocator": 1.13,
    "constant_comparator": 1.03,
    "narrow_comparator": 0.91,
    "fixed_comparator": 1.15,
    "wide_comparator": 1.06,
    "chain_comparator": 1.07,
    "bound_rom": 1.03,
    "replay": 0.87,
    "table": 0.98,
    "table_mux": 1.29,
    "adder": 0.95,
    "accumulator": 1.03,
    "offset": 0.57,
    "partial_product": 1.01,
    "window_control": 0.92,
    "word_mux": 1.1,
    "arithmetic": 0.84,
    "maximum": 1.63,
    "argmax": 1.03,
    "float_order": 1.11,
}
# The same for the flip-flops and carry cells that are not counted as such.
FFS_PER_PART = {"control": 0.68, "window_control": 0.71}
CARRY4_PER_PART = {"control": 0.18, "window_control": 0.39, "arithmetic": 0.45, "maximum": 0.2}


_Key = TypeVar("_Key")


def least_slices(cost: Cost, part: str) -> int:
    """A slice has two flip-flops for each LUT."""
    return math.ceil(max(cost.sites, cost.ff / 2) / FAMILIES[family_of(part)].slice_luts)


def first_to_move(moves: Mapping[_Key, tuple[float, float]], excess: float) -> list[_Key]:
    """Which memories go into LUTs to free `excess` BRAM18, from the (LUTs taken, blocks freed) of
    each. Those go first that take the fewest LUTs for each block that is still missing.
    """
    left, moved = dict(moves), []
    while left and excess > 0:
        _, place = min(
            (luts / min(excess, blocks), place)
            for place, (luts, blocks) in enumerate(left.values())
        )
        moved.append(list(left)[place])
        excess -= left.pop(moved[-1])[1]
    return moved


def cost_of(parts: Parts, cycles: int = 0, latency: int = 0) -> Cost:
    """Parts may also count "cells", "ff", "bram18", "dsp" and "carry4"."""

    def total(cells: str, prices: dict[str, float]) -> int:
        return parts[cells] + round(sum(prices.get(part, 0) * n for part, n in parts.items()))

    lut, ff = total("cells", LUTS_PER_PART), total("ff", FFS_PER_PART)
    carry4 = total("carry4", CARRY4_PER_PART)
    return Cost(lut, ff, parts["bram18"], parts["dsp"], carry4, cycles=cycles, latency=latency)


def sum_parts(plans: Sequence[SumPlan], copies: int = 1, cycles: int = 0) -> Parts:
    """Of so many copies of these sums, whose results are held back until cycle `cycles`."""
    luts = carry4 = ff = 0
    for plan in plans:
        waiting = max(0, cycles - plan.ready.cycles) * (1 if plan.decides else plan.width)
        luts, carry4, ff = luts + plan.luts, carry4 + plan.carry4, ff + plan.ff + waiting
    kind = "cells" if plans[0].target.amd else "adder"
    return Parts({kind: copies * luts, "carry4": copies * carry4, "ff": copies * ff})


def lut_ram_luts(words: int, width: int) -> int:
    """With a write port and a read port, 8 LUTs hold 14 bits of 32 words, or 7 bits of 64."""
    if words <= 32:
        return 8 * math.ceil(width / 14)
    pieces = math.ceil(words / 64)
    return 8 * pieces * math.ceil(width / 7) + width * mux_luts(pieces) + pieces - 1


def counter_luts(count: int) -> int:
    """Of a lutmu_counter, whose increment takes only the carry chain."""
    return 0 if count == 1 else 3 + (count > 64)


def queue_parts(places: int, width: int) -> Parts:
    """Those of a lutmu_output."""
    if places <= 2:
        return Counter(control=2 + 3 * places, ff=places * width)
    control = 6 + 2 * (places - 1).bit_length()
    return Counter(control=control, cells=lut_ram_luts(places, width), ff=width)


def search_parts(
    target: Target, ways: int, cycles: Sequence[int], bits: int, sets: int, values: int = 1
) -> Parts:
    """Those of a lutmu_search with these CYCLES, in which each way reads so many values."""
    parts, depth = Counter(control=counter_luts(sets)), len(cycles) - 1
    for level in range(depth):
        nodes, later = sets << level, min(values, depth - 1 - level)
        if cycles[level + 1] > cycles[level]:
            parts["ff"] += ways * (level + 1 + later * bits) + sets.bit_length()
        rom = lut_rom(nodes, bits).cost  # each level compares with one of `nodes` bounds
        if bits <= 5:  # as one truth table, or else as a ROM and a comparator
            parts["narrow_comparator"] += ways * min(math.ceil(nodes * 2**bits / 64), rom + 2)
        elif nodes == 1:
            parts["fixed_comparator"] += ways * math.ceil(bits / 4)
        elif nodes == 2:  # two bits for each place of a carry chain
            parts["wide_comparator"] += ways * (bits // 2 + 1)
            parts["carry4"] += ways * target.carry4(bits // 2 + 1)
        else:  # the LUTs of a carry chain have room for 32 bounds
            parts["chain_comparator"] += ways * bits
            parts["carry4"] += ways * target.carry4(bits + 1)
            parts["bound_rom"] += ways * rom if nodes > 32 else 0
    return parts


def offset_parts(target: Target, columns: int, passes: int, bits: int) -> Parts:
    """Those of a lutmu_finish with no thresholds. A constant only inverts some bits."""
    luts, carry4 = columns * bits // (4 if passes == 1 else 1), columns * target.carry4(bits)
    return Counter(offset=luts, carry4=carry4, control=counter_luts(passes))


def rom_parts(rom: Rom, target: Target, count: int = 1) -> Parts:
    """Small portable ROMs are left to logic mapping. All others take known cells."""
    kind = "table" if rom.rows <= PAIRED_ROWS and not target.amd else "cells"
    ff = rom.pieces * rom.width if rom.ready(target).cycles > 1 else 0
    each = {kind: rom.luts, "table_mux": rom.mux_luts, "bram18": rom.bram18, "ff": ff}
    return Parts({part: count * number for part, number in each.items()})


def accumulator_parts(target: Target, columns: int, bits: int, adder_bits: int) -> Parts:
    """Above the bits of what is added, only the carry chain has work."""
    carry4 = columns * target.carry4(bits)
    return Counter(accumulator=adder_bits, carry4=carry4, ff=2 * columns * bits + 4)


def _encoder_parts(lowering: Lowering, lanes: int) -> Parts:
    """Of the lanes that are read."""
    shape = lowering.shape
    code_bits, choices = lanes * shape.depth, shape.allocator_choices
    counts = shape.S, shape.S // shape.beats, shape.E, choices
    parts = Counter(
        control=2 + sum(map(counter_luts, counts)),
        allocator=code_bits * shape.input_bits * mux_luts(choices),
    )
    if shape.has_constant_splits:
        # Where the split values are not known, half are taken to need all bits, and so on.
        shares = [code_bits / 2 ** (shape.input_bits + 1 - n) for n in range(shape.input_bits + 1)]
        known = len(shape.comparison_bits) > 1
        by_bits = enumerate(shape.comparison_bits if known else shares)
        luts = round(sum(count * comparator_luts(bits) for bits, count in by_bits))
        parts["cells" if shape.target.amd else "constant_comparator"] += luts
    elif shape.input_bits > 1:
        ways, values = (code_bits, 1) if shape.by_level else (lanes, shape.depth)
        sizes = shape.input_bits, shape.tree_steps, values
        parts.update(search_parts(shape.target, ways, lowering.encoder_cycles, *sizes))
    return parts


def _table_parts(lowering: Lowering, lanes: int) -> Parts:
    shape, parts = lowering.shape, sum_parts(lowering.sums, cycles=lowering.back_end.sum_cycles)
    for rom, count in lowering.roms:
        parts.update(rom_parts(rom, shape.target, count))
    if parts["table"]:  # of each pair of entries, one shares its LUTs with the first adder
        operands = [(n // 2, bits) for plan in lowering.sums for (_, bits), n in plan.operands]
        parts["table"] = max(0, parts["table"] - sum(pairs * bits for pairs, bits in operands))
    if shape.S > 1:
        added = sum(plan.width for plan in lowering.sums)
        parts.update(accumulator_parts(shape.target, shape.columns, shape.accumulator_bits, added))
    parts["control"] = counter_luts(shape.S * shape.E) + 2 * counter_luts(shape.S)
    ring = shape.S if shape.E > 1 else 1
    codes = shape.depth * lanes
    if shape.S == 1 and (shape.input_bits == 1 or shape.comparison_bits):  # equal bits share one
        codes = min(codes, sum(shape.comparison_bits) or shape.inputs)
    parts["ff"] += codes * (ring if ring <= 3 else 1)
    if ring > 1:  # a multiplexer, and a shift register past three steps
        parts["replay"] = codes * (1 + math.ceil((ring - 3) / 32))
    return parts


def count_parts(lowering: Lowering) -> Parts:
    """Roughly the LUTs that each kind of part takes."""
    shape = lowering.shape
    parts = queue_parts(lowering.queue.places, shape.output_width)
    if isinstance(shape, EncoderShape):
        return parts + _encoder_parts(lowering, shape.lanes)
    lanes = shape.lanes - lowering.row_widths.count(0)
    parts.update(_encoder_parts(lowering, lanes))
    parts.update(_table_parts(lowering, lanes))
    if not shape.threshold_steps:
        parts.update(offset_parts(shape.target, shape.columns, shape.E, shape.output_bits))
    elif lowering.search_levels and not shape.starts_at_threshold:
        ways, cycles = shape.columns // shape.output_depth, lowering.back_end.search
        sizes = shape.accumulator_bits, shape.E, shape.output_depth
        parts.update(search_parts(shape.target, ways, cycles, *sizes))
    return parts


def unit_cost(shape: UnitShape) -> Cost:
    """What `lutmu synth` would count for a unit or an encoder, with its pipeline's latency."""
    lowering = Lowering(shape)
    return cost_of(count_parts(lowering), shape.cycles, lowering.queue.latency)
