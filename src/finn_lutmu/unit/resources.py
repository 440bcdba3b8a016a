"""Estimates of what a LUT-MU takes on UltraScale+, fitted to Yosys runs of the RTL."""

import math
from collections import Counter
from typing import NamedTuple

from finn_lutmu.unit.shape import EncoderShape, OutputQueue, UnitShape, output_queue

# A full block holds as much as 288 LUTs. Designs run out of LUTs first, so it is priced lower:
# a table goes to block RAM once it fills about half of it.
LUTS_PER_BRAM18 = 128
_BRAM18_SHAPES = ((1024, 18), (2048, 9), (4096, 4), (8192, 2), (16384, 1))  # with two ports
_BRAM18_ONE_PORT = (512, 36)

# LUTs for each of the things that `count_parts` counts, from benchmarks/fit_estimator.py.
LUTS_PER_PART = {
    "control": 0.87,
    "allocator": 0.88,
    "narrow_comparator": 1.05,
    "wide_comparator": 0.93,
    "chain_comparator": 1.08,
    "bound_rom": 1.14,
    "replay": 0.82,
    "table": 0.98,
    "table_mux": 0.64,
    "adder": 1.07,
    "offset": 0.73,
    "queue": 1.0,
}


class Resources(NamedTuple):
    luts: int = 0
    bram18: int = 0

    @property
    def cost(self) -> int:
        """One number to minimise, in LUTs."""
        return self.luts + self.bram18 * LUTS_PER_BRAM18


class _Memory(NamedTuple):
    luts: int = 0
    muxes: int = 0  # LUTs that choose among the pieces of a deep memory
    bram18: int = 0

    @property
    def resources(self) -> Resources:
        return Resources(self.luts + self.muxes, self.bram18)


def _mux_luts(choices: int) -> int:
    return math.ceil((choices - 1) / 3)


def _lut_rom(depth: int, width: int) -> _Memory:
    """A LUT holds 64 rows, and a slice joins four of them for nothing."""
    if depth <= 8:
        width = min(width, 2 ** (depth - 1))  # there are no more different columns than this
    return _Memory(width * math.ceil(depth / 64), width * _mux_luts(math.ceil(depth / 256)))


def _block_rom(depth: int, width: int, ports: int) -> _Memory:
    """Wide blocks waste least, and deep ones need no multiplexer. Yosys weighs them like this."""

    def stacked(block_depth: int, block_width: int, size: int = 1) -> tuple[float, _Memory]:
        pieces = math.ceil(depth / block_depth)
        blocks = size * math.ceil(pieces * width / block_width)
        memory = _Memory(muxes=ports * width * _mux_luts(pieces), bram18=blocks)
        return 129 * blocks + ports * width * (pieces - 1) / 2, memory

    shapes = _BRAM18_SHAPES if ports == 2 else (*_BRAM18_SHAPES, _BRAM18_ONE_PORT)
    doubled = [stacked(2 * rows, bits, 2) for rows, bits in shapes]
    return min(*(stacked(*block) for block in shapes), *doubled)[1]


def _table_memory(shape: UnitShape, style: str) -> _Memory:
    depth, width = shape.S * shape.E * shape.leaves, shape.columns * shape.table_bits
    if style == "distributed":
        return _Memory(*(shape.lanes * count for count in _lut_rom(depth, width)))

    # Two lanes share a memory, one on each port.
    pairs, single = divmod(shape.lanes, 2)
    memories = zip(_block_rom(2 * depth, width, 2), _block_rom(depth, width, 1), strict=True)
    return _Memory(*(pairs * two + single * one for two, one in memories))


def resolve_ram_style(shape: UnitShape) -> str:
    """`auto` is the cheaper of LUTs and block RAM.

    `ultra` becomes block RAM: a bitstream cannot fill UltraRAM, and Vitis HLS binds no ROM to it.
    """
    if shape.ram_style != "auto":
        return "block" if shape.ram_style == "ultra" else shape.ram_style
    return min(("distributed", "block"), key=lambda s: _table_memory(shape, s).resources.cost)


def rom_prefers_block_ram(depth: int, width: int) -> bool:
    return _block_rom(depth, width, 1).resources.cost < _lut_rom(depth, width).resources.cost


def unit_queue(shape: UnitShape) -> OutputQueue:
    """From the depth of the RTL's pipeline."""
    encoders = 0 if shape.input_bits == 1 else 1 if shape.by_level else shape.depth
    if isinstance(shape, EncoderShape):
        return output_queue(encoders, 1)
    table = 2 if resolve_ram_style(shape) == "distributed" else 3
    sums = (shape.lanes - 1).bit_length() + 1
    return output_queue(encoders + table + sums + shape.threshold_steps.bit_length(), shape.S)


def rom_ports(shape: UnitShape) -> int:
    """The lanes that share a ROM. LUT ROM has one read port, and block memories have two."""
    return 1 if resolve_ram_style(shape) == "distributed" else min(2, shape.lanes)


def _search_parts(ways: int, depth: int, bits: int, sets: int) -> Counter[str]:
    """Those of a lutmu_search, whose levels each compare with one of `nodes` bounds."""
    parts: Counter[str] = Counter()
    for nodes in (sets << level for level in range(depth)):
        rom = _lut_rom(nodes, bits).resources.luts
        if bits <= 5:  # as one truth table, or else as a ROM and a comparator
            parts["narrow_comparator"] += ways * min(math.ceil(nodes * 2**bits / 64), rom + 2)
        elif nodes <= 2:
            parts["wide_comparator"] += ways * math.ceil(bits / 2)
        else:  # the LUTs of a carry chain have room for 32 bounds
            parts["chain_comparator"] += ways * bits
            parts["bound_rom"] += ways * rom if nodes > 32 else 0
    return parts


def _adder_bits(shape: UnitShape) -> int:
    """For one column. Only where two operands meet does a bit take a LUT."""
    total, operands, bits = 0, shape.lanes, shape.table_bits
    while operands > 1:
        total += operands // 2 * bits
        operands, bits = math.ceil(operands / 2), min(bits + 1, shape.accumulator_bits)
    return total + (bits if shape.S > 1 else 0)


def _allocator_choices(shape: UnitShape) -> int:
    """Among how many of a word's elements a level picks, over the steps."""
    steps_per_word = shape.S // shape.beats
    if shape.inputs == shape.codebooks * shape.depth:  # reshaped
        return steps_per_word
    period = math.lcm(shape.tree_steps, steps_per_word)
    return min(period, math.ceil(shape.inputs / shape.codebooks) * steps_per_word)


def count_parts(shape: UnitShape) -> Counter[str]:
    """Roughly the LUTs that each kind of part takes."""
    memory, code_bits = _table_memory(shape, resolve_ram_style(shape)), shape.lanes * shape.depth
    parts = Counter(
        control=4 * (1 + (shape.S * shape.E).bit_length()),
        allocator=code_bits * shape.input_bits * _mux_luts(_allocator_choices(shape)),
        table=memory.luts,
        table_mux=memory.muxes,
        adder=shape.columns * _adder_bits(shape),
    )
    if shape.input_bits > 1:
        trees = (code_bits, 1) if shape.by_level else (shape.lanes, shape.depth)
        parts += _search_parts(*trees, shape.input_bits, shape.tree_steps)
    if unit_queue(shape).places > 2:  # in LUT RAM, where 8 LUTs hold 14 bits of 32 words
        parts["queue"] = 20 + 8 * math.ceil(shape.output_width / 14)
    if shape.S > 1 and shape.E > 1:  # a multiplexer, and a shift register past three steps
        parts["replay"] = code_bits * (1 + math.ceil((shape.S - 3) / 32))
    if not shape.threshold_steps:
        parts["offset"] = shape.output_width // (4 if shape.E == 1 else 1)
    elif not shape.starts_at_threshold:
        ways, levels = shape.columns // shape.output_depth, shape.threshold_steps.bit_length()
        parts += _search_parts(ways, levels, shape.accumulator_bits, shape.E)
    return parts


def estimate_resources(shape: UnitShape) -> Resources:
    memory = _table_memory(shape, resolve_ram_style(shape))
    luts = sum(LUTS_PER_PART[part] * count for part, count in count_parts(shape).items())
    return Resources(round(luts), memory.bram18)
