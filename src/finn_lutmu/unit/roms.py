"""How a ROM is built, in LUTs or in block RAM, and what that takes."""

import math
from functools import lru_cache
from typing import NamedTuple

from finn_lutmu.design.cost import LUTS_PER_BRAM18
from finn_lutmu.unit.target import Target, Time

LUTS_IN_A_BRAM18 = 288  # that hold as much as a full block
PAIRED_ROWS = 32  # up to here, a LUT6_2 holds two bits of each row
_LUT_ROWS, _SLICE_ROWS = 64, 256  # a slice joins four LUTs with multiplexers of its own
_BRAM18_SHAPES = ((1024, 18), (2048, 9), (4096, 4), (8192, 2), (16384, 1))  # with two ports
_BRAM18_ONE_PORT = (512, 36)


class Rom(NamedTuple):
    """In block RAM, it is cut into `pieces` of `block_rows`. These lie side by side, in blocks of
    `block_width` that each fit one primitive, and a multiplexer picks the piece.
    """

    rows: int
    width: int
    luts: int = 0
    mux_luts: int = 0
    bram18: int = 0
    block_rows: int = 0
    block_width: int = 0

    @property
    def pieces(self) -> int:
        return math.ceil(self.rows / self.block_rows)

    def ready(self, target: Target) -> Time:
        """When a row is out, after an address from registers."""
        if not self.bram18:
            return Time(0, lut_rom_delay(self.rows, self.width, target))
        read = Time(1, target.cells.block_ram)
        return target.after(read, target.luts(mux_levels(self.pieces))) if self.pieces > 1 else read

    @property
    def cost(self) -> int:
        return self.luts + self.mux_luts + self.bram18 * LUTS_PER_BRAM18


def mux_luts(choices: int) -> int:
    return math.ceil((choices - 1) / 3)


def mux_levels(choices: int) -> int:
    return math.ceil((choices - 1).bit_length() / 2)


def lut_rom_delay(rows: int, width: int, target: Target) -> float:
    pieces = math.ceil(rows / _LUT_ROWS)
    return target.spread(width * pieces) + target.luts(1 + mux_levels(pieces))


@lru_cache(maxsize=2**14)
def lut_rom(rows: int, width: int, amd: bool = False) -> Rom:
    # Bits that are equal in all rows share a LUT, and few rows allow only so many different ones.
    different = min(width, 2**rows - 2) if rows <= 8 else width
    if amd and rows <= PAIRED_ROWS:
        return Rom(rows, width, math.ceil(different / 2))
    muxes = width * mux_luts(math.ceil(rows / _SLICE_ROWS))
    return Rom(rows, width, different * math.ceil(rows / _LUT_ROWS), muxes)


@lru_cache(maxsize=2**14)
def block_rom(rows: int, width: int, ports: int = 1) -> Rom:
    """The cheapest cut. Wide blocks waste least, and deep ones need no multiplexer."""
    halves = _BRAM18_SHAPES if ports == 2 else (_BRAM18_ONE_PORT, *_BRAM18_SHAPES)
    options = []
    for size in (1, 2):  # of a block, in BRAM18
        for half_rows, bits in halves:
            depth = min(size * half_rows, 2 ** (rows - 1).bit_length())
            pieces = math.ceil(rows / depth)
            whole, rest = divmod(pieces * width, bits)
            rest_is_small = any(depth <= r and rest <= b for r, b in halves)
            blocks = size * whole + (0 if not rest else 1 if rest_is_small else 2)
            muxes = ports * width * mux_luts(pieces)
            options.append(Rom(rows, width, 0, muxes, blocks, depth, bits))
    return min(options, key=lambda rom: rom.cost)
