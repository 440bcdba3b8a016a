"""Estimates of what a LUT-MU takes on UltraScale+, as Yosys counts the cells of its RTL."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeVar

from finn_lutmu.design.cost import Cost
from finn_lutmu.unit.compressor import comparator_luts
from finn_lutmu.unit.devices import FAMILIES, family_of
from finn_lutmu.unit.lowering import Lowering
from finn_lutmu.unit.parts import LUTS_PER_BRAM18, LUTS_PER_DSP
from finn_lutmu.unit.roms import PAIRED_ROWS, Rom, lut_rom, mux_luts
from finn_lutmu.unit.shape import EncoderShape, UnitShape
from finn_lutmu.unit.sums import SumPlan
from finn_lutmu.unit.target import Target

Parts = Counter[str]

# LUTs for each of the things that are counted as parts; benchmarks/cost_model.py checks them. Cells
# that the RTL instantiates are counted as "cells", and cost exactly one.
LUTS_PER_PART = {
    "control": 1.0,
    "allocator": 0.88,
    "constant_comparator": 1.0,
    "narrow_comparator": 1.05,
    "wide_comparator": 0.93,
    "chain_comparator": 1.08,
    "bound_rom": 1.14,
    "replay": 0.82,
    "table": 0.98,
    "table_mux": 0.64,
    "adder": 1.07,
    "accumulator": 1.0,
    "offset": 0.73,
    "partial_product": 1.0,
    "window_control": 1.0,
    "word_mux": 1.0,
    "arithmetic": 1.0,
}


_Key = TypeVar("_Key")


class Resources(NamedTuple):
    luts: int = 0
    bram18: int = 0
    dsp: int = 0
    carry4: int = 0  # carry cells, where a CARRY8 counts as two

    @property
    def sites(self) -> int:
        """The least room for LUTs that it takes. A slice has a place of its carry cell for each."""
        return max(self.luts, 4 * self.carry4)

    @property
    def cost(self) -> int:
        """One number to minimise, in LUTs."""
        return self.sites + self.bram18 * LUTS_PER_BRAM18 + self.dsp * LUTS_PER_DSP

    def least_slices(self, part: str, flip_flops: int = 0) -> int:
        """A slice has two flip-flops for each LUT."""
        return math.ceil(max(self.sites, flip_flops / 2) / FAMILIES[family_of(part)].slice_luts)

    def plus(self, *others: "Resources") -> "Resources":
        return Resources(*map(sum, zip(self, *others, strict=True)))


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


def priced(parts: Parts) -> Resources:
    """Parts may also count "cells", "bram18", "dsp" and "carry4"."""
    luts = sum(price * parts[part] for part, price in LUTS_PER_PART.items())
    return Resources(parts["cells"] + round(luts), parts["bram18"], parts["dsp"], parts["carry4"])


def cost_of(parts: Parts, cycles: int = 0, latency: int = 0) -> Cost:
    """Parts may also count "cells", "ff", "bram18", "dsp" and "carry4"."""
    luts = sum(LUTS_PER_PART.get(part, 0) * count for part, count in parts.items())
    cells = (parts[kind] for kind in ("ff", "bram18", "dsp", "carry4"))
    return Cost(parts["cells"] + round(luts), *cells, cycles=cycles, latency=latency)


def sum_parts(plans: Iterable[SumPlan]) -> Parts:
    parts = Parts()
    for plan in plans:
        parts["cells" if plan.target.amd else "adder"] += plan.luts
        parts["carry4"] += plan.carry4
    return parts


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
        return Counter(control=2 + 3 * places)
    return Counter(control=6 + 2 * (places - 1).bit_length(), cells=lut_ram_luts(places, width))


def search_parts(target: Target, ways: int, depth: int, bits: int, sets: int) -> Parts:
    """Those of a lutmu_search, whose levels each compare with one of `nodes` bounds."""
    parts = Counter(control=counter_luts(sets))
    for nodes in (sets << level for level in range(depth)):
        rom = lut_rom(nodes, bits).cost
        if bits <= 5:  # as one truth table, or else as a ROM and a comparator
            parts["narrow_comparator"] += ways * min(math.ceil(nodes * 2**bits / 64), rom + 2)
        elif nodes <= 2:
            parts["wide_comparator"] += ways * math.ceil(bits / 2)
        else:  # the LUTs of a carry chain have room for 32 bounds
            parts["chain_comparator"] += ways * bits
            parts["carry4"] += ways * target.carry4(bits + 1)
            parts["bound_rom"] += ways * rom if nodes > 32 else 0
    return parts


def offset_parts(target: Target, columns: int, passes: int, bits: int) -> Parts:
    """Those of a lutmu_finish with no thresholds. A constant only inverts some bits."""
    luts, carry4 = columns * bits // (4 if passes == 1 else 1), columns * target.carry4(bits)
    return Counter(offset=luts, carry4=carry4, control=counter_luts(passes))


def rom_parts(rom: Rom, amd: bool) -> Parts:
    """Small portable ROMs are left to logic mapping. All others take known cells."""
    kind = "table" if rom.rows <= PAIRED_ROWS and not amd else "cells"
    return Counter({kind: rom.luts, "table_mux": rom.mux_luts, "bram18": rom.bram18})


def _encoder_parts(shape: UnitShape, lanes: int) -> Parts:
    """Of the lanes that are read."""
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
        trees = (code_bits, 1) if shape.by_level else (lanes, shape.depth)
        parts += search_parts(shape.target, *trees, shape.input_bits, shape.tree_steps)
    return parts


def _table_parts(lowering: Lowering) -> Parts:
    shape, parts = lowering.shape, Parts()
    for rom, count in Counter(table.rom for table in lowering.tables).items():
        parts.update(
            {part: count * each for part, each in rom_parts(rom, shape.target.amd).items()}
        )
    parts.update(sum_parts(lowering.sums))
    if parts["table"]:  # of each pair of entries, one shares its LUTs with the first adder
        operands = [(n // 2, bits) for plan in lowering.sums for (_, bits), n in plan.operands]
        parts["table"] = max(0, parts["table"] - sum(pairs * bits for pairs, bits in operands))
    if shape.S > 1:
        parts["accumulator"] = sum(plan.width for plan in lowering.sums)
        parts["carry4"] += shape.columns * shape.target.carry4(shape.accumulator_bits)
    parts["control"] = counter_luts(shape.S * shape.E) + 2 * counter_luts(shape.S)
    if shape.S > 1 and shape.E > 1:  # a multiplexer, and a shift register past three steps
        code_bits = shape.depth * sum(map(bool, lowering.row_widths))
        parts["replay"] = code_bits * (1 + math.ceil((shape.S - 3) / 32))
    return parts


def count_parts(lowering: Lowering) -> Parts:
    """Roughly the LUTs that each kind of part takes."""
    shape = lowering.shape
    parts = queue_parts(lowering.queue.places, shape.output_width)
    if isinstance(shape, EncoderShape):
        return parts + _encoder_parts(shape, shape.lanes)
    parts += _encoder_parts(shape, sum(map(bool, lowering.row_widths))) + _table_parts(lowering)
    if not shape.threshold_steps:
        parts += offset_parts(shape.target, shape.columns, shape.E, shape.output_bits)
    elif lowering.search_levels and not shape.starts_at_threshold:
        ways, levels = shape.columns // shape.output_depth, lowering.search_levels
        parts += search_parts(shape.target, ways, levels, shape.accumulator_bits, shape.E)
    return parts


def estimate_resources(shape: UnitShape) -> Resources:
    """What `lutmu synth` would count for a unit or an encoder of this shape and folding."""
    return priced(count_parts(Lowering(shape)))


def unit_cost(shape: UnitShape) -> Cost:
    """What `lutmu synth` would count for a unit or an encoder, with its pipeline's latency."""
    lowering = Lowering(shape)
    return cost_of(count_parts(lowering), shape.cycles, lowering.queue.latency)
