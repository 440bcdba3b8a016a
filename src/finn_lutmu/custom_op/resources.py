"""Estimates of what a LUT-MU takes on UltraScale+."""

import math
from typing import NamedTuple

from finn_lutmu.custom_op.shape import UnitShape

# About what one block is worth on the devices we target, which have 265 to 370 LUTs for each.
_LUTS_PER_BRAM18 = 300
_LUTS_PER_URAM = 8 * _LUTS_PER_BRAM18
_BRAM18_SHAPES = ((1024, 18), (2048, 9), (4096, 4), (8192, 2), (16384, 1))  # with two ports
_URAM_SHAPE = (4096, 72)


class Resources(NamedTuple):
    luts: int = 0
    bram18: int = 0
    uram: int = 0

    @property
    def cost(self) -> int:
        """One number to minimise, in LUTs."""
        return self.luts + self.bram18 * _LUTS_PER_BRAM18 + self.uram * _LUTS_PER_URAM


def _rom_luts(depth: int, width: int) -> int:
    """A LUT holds 64 bits, and a further LUT joins every four slices of them."""
    if depth <= 1:
        return 0
    return math.ceil(width * (math.ceil(depth / 64) + max(0, math.ceil(depth / 512) - 1) / 3))


def _mux_luts(choices: int) -> int:
    return math.ceil((choices - 1) / 3)


def _table_memory(shape: UnitShape, style: str) -> Resources:
    depth, width = shape.S * shape.E * shape.leaves, shape.columns * shape.table_bits
    if style == "distributed":
        return Resources(luts=shape.lanes * _rom_luts(depth, width))

    def blocks(block_depth: int, block_width: int) -> int:
        # Two lanes share a memory, one on each port.
        pairs, single = divmod(shape.lanes, 2)
        stacked = pairs * math.ceil(2 * depth / block_depth)
        stacked += single * math.ceil(depth / block_depth)
        return stacked * math.ceil(width / block_width)

    if style == "ultra":
        return Resources(uram=blocks(*_URAM_SHAPE))
    return Resources(bram18=min(blocks(*block) for block in _BRAM18_SHAPES))


def resolve_ram_style(shape: UnitShape) -> str:
    """`auto` is the cheaper of LUTs and block RAM."""
    if shape.ram_style != "auto":
        return shape.ram_style
    return min(("distributed", "block"), key=lambda style: _table_memory(shape, style).cost)


def _encoder_luts(shape: UnitShape) -> int:
    wired = shape.inputs == shape.codebooks * shape.depth and shape.beats == shape.S
    reachable = math.ceil(shape.inputs / shape.codebooks) * (shape.S // shape.beats)
    choices = 1 if wired else min(shape.S, reachable)
    allocator = shape.depth * shape.input_bits * _mux_luts(choices)
    comparators = 0
    if shape.input_bits > 1:
        node = math.ceil(shape.input_bits / 3) + _rom_luts(shape.tree_steps, shape.input_bits)
        comparators = (shape.leaves - 1) * node + _mux_luts(shape.leaves)
    replay = shape.depth * (1 + math.ceil(shape.S / 64)) if shape.E > 1 else 0
    return shape.lanes * (allocator + comparators + replay)


def _column_luts(shape: UnitShape) -> int:
    adders, operands, bits = 0, shape.lanes, shape.table_bits
    while operands > 1:
        adders += operands // 2 * bits
        operands, bits = math.ceil(operands / 2), bits + 1
    accumulator = shape.accumulator_bits if shape.S > 1 else 0
    comparator = math.ceil(shape.accumulator_bits / 4) + _rom_luts(shape.E, shape.accumulator_bits)
    finish = shape.threshold_steps * (comparator + 1) or shape.output_bits
    return adders + accumulator + finish


def estimate_resources(shape: UnitShape) -> Resources:
    memory = _table_memory(shape, resolve_ram_style(shape))
    control = 40
    logic = control + _encoder_luts(shape) + shape.columns * _column_luts(shape)
    return memory._replace(luts=memory.luts + logic)
