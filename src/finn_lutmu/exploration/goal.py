"""What a design uses, and what the user allows it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from finn.util.basic import part_map
from finn.util.platforms import DEFAULT_RES_LIMITS, platforms

from finn_lutmu.build import Target
from finn_lutmu.unit.resources import Resources
from finn_lutmu.util.errors import LutmuError

RESOURCE_NAMES = {"lut": "LUT", "bram18": "BRAM18", "uram": "URAM", "dsp": "DSP"}
_LUTS_PER_DSP = 200  # the devices we target have 130 to 270 LUTs for each

# Devices that FINN's list of platforms lacks, in its order: LUT, FF, BRAM18, URAM, DSP.
_OTHER_DEVICES = {
    "xck26": (117_120, 234_240, 288, 64, 1248),
    "xcv80": (2_574_208, 5_148_416, 7482, 1925, 10_848),
    "xcvc1902": (899_840, 1_799_680, 1934, 463, 1968),
    "xcve2802": (520_704, 1_041_408, 1200, 264, 1312),
    "xczu19eg": (522_720, 1_045_440, 1968, 128, 1968),
}


class Usage(NamedTuple):
    lut: float = 0
    bram18: float = 0
    uram: float = 0
    dsp: float = 0
    parameter_bits: float = 0
    cycles: float = 0

    def plus(self, other: "Usage") -> "Usage":
        """Two parts of one pipeline, which is as slow as the slower."""
        sums = Usage(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))
        return sums._replace(cycles=max(self.cycles, other.cycles))

    def priced(self, prices: "Usage") -> float:
        return sum(amount * price for amount, price in zip(self, prices, strict=True))


PRICES = {
    "area": Usage(1, Resources(bram18=1).cost, Resources(bram18=8).cost, _LUTS_PER_DSP),
    "bits": Usage(parameter_bits=1),
}


@dataclass(frozen=True)
class Goal:
    target: Target
    budget: dict[str, int]  # by the keys of RESOURCE_NAMES
    max_drop: float  # in percentage points
    minimise: str  # a key of PRICES

    @property
    def cycles(self) -> int:
        return max(1, int(self.target.clock_mhz * 1e6 / self.target.fps))

    def frames_per_second(self, usage: Usage) -> int:
        return int(self.target.clock_mhz * 1e6 / usage.cycles)

    def cost(self, usage: Usage) -> float:
        return usage.priced(PRICES[self.minimise])

    def excess(self, usage: Usage) -> dict[str, float]:
        """By what share a design overruns each limit that it does overrun."""
        limits = {**self.budget, "cycles": self.cycles}
        over = {key: (getattr(usage, key) - most) / max(most, 1) for key, most in limits.items()}
        return {key: share for key, share in over.items() if share > 0}

    def overrun(self, usage: Usage) -> float:
        return sum(self.excess(usage).values())

    def misses(self, usage: Usage, drop: float) -> list[str]:
        """Each way in which a design falls short, in words."""
        words = [
            f"reaches {self.frames_per_second(usage):,} of {self.target.fps:,} frames/s"
            if key == "cycles"
            else f"needs {getattr(usage, key):,.0f} {RESOURCE_NAMES[key]} of {self.budget[key]:,}"
            for key in self.excess(usage)
        ]
        if drop > self.max_drop:
            words.append(f"loses {drop:.2f} points where {self.max_drop:g} are allowed")
        return words


def _devices() -> dict[str, np.ndarray]:
    devices = {name: np.array(sizes) for name, sizes in _OTHER_DEVICES.items()}
    for board in sorted(platforms.keys() & part_map.keys()):
        device = part_map[board].partition("-")[0]
        devices[device] = np.sum(platforms[board]().compute_resources, axis=0)
    return devices


def budget_for(part: str, limits: dict[str, int]) -> dict[str, int]:
    """The share of the part that FINN advises filling, except where the user sets a limit."""
    devices = _devices()
    sizes = next((s for name, s in devices.items() if part.lower().startswith(name)), None)
    if sizes is not None:
        lut, _, *others = (sizes * DEFAULT_RES_LIMITS).astype(int).tolist()
        return {**dict(zip(RESOURCE_NAMES, (lut, *others), strict=True)), **limits}
    if not limits:
        raise LutmuError(
            f"the size of the part {part} is not known. Give --max-lut and --max-bram18, or a "
            f"part of one of these devices: {', '.join(sorted(devices))}."
        )
    return limits
