"""What a stage, a layer or a whole design takes."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

# Designs run out of LUTs first, so a block is priced lower than the 288 LUTs that hold as much: a
# table goes to block RAM once it fills about half of it.
LUTS_PER_BRAM18 = 128
LUTS_PER_DSP = 32  # a little less than four 4-bit products save by leaving the LUTs
_BRAM18_PER_URAM = 16


@dataclass(frozen=True, slots=True)
class Cost:
    """Its fields have the names that reports give them."""

    lut: int = 0
    ff: int = 0
    bram18: int = 0
    dsp: int = 0
    carry4: int = 0  # carry cells, where a CARRY8 counts as two
    uram: int = 0  # only FINN's own nodes take any
    cycles: int = 0  # for a frame
    latency: int = 0  # by how many cycles it delays a frame's last word
    parameter_bits: int = 0  # of weights, table entries and split values

    @classmethod
    def of(cls, figures: Mapping[str, Any]) -> "Cost":
        """From an entry of a report, or Yosys's counts. What these lack is 0."""
        return cls(*(round(figures.get(field.name) or 0) for field in fields(cls)))

    @property
    def sites(self) -> int:
        """The least room for LUTs that it takes. A slice has a place of its carry cell for each."""
        return max(self.lut, 4 * self.carry4)

    @property
    def area(self) -> int:
        """One number to minimise, in LUTs."""
        blocks = self.bram18 + _BRAM18_PER_URAM * self.uram
        return self.sites + blocks * LUTS_PER_BRAM18 + self.dsp * LUTS_PER_DSP

    def __add__(self, other: "Cost") -> "Cost":
        """Of one behind the other: the slower sets the pace."""
        return Cost(
            self.lut + other.lut,
            self.ff + other.ff,
            self.bram18 + other.bram18,
            self.dsp + other.dsp,
            self.carry4 + other.carry4,
            self.uram + other.uram,
            max(self.cycles, other.cycles),
            self.latency + other.latency,
            self.parameter_bits + other.parameter_bits,
        )
