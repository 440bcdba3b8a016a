"""What a design is built for, and the limits that its folding keeps."""

import sys
from dataclasses import dataclass
from typing import Any

from finn_lutmu.accelerator.exact import Style
from finn_lutmu.config import LutmuConfig, backend_of
from finn_lutmu.finn_compat import MAX_STREAM_BITS
from finn_lutmu.unit.target import Target, target_for

ANY_RATE = sys.maxsize  # cycles for a frame, where no frame rate is asked for


@dataclass(frozen=True)
class Constraints:
    part: str
    clock_ns: float
    cycles: int = ANY_RATE  # that a frame may take
    backend: str = "rtl"  # the whole design in RTL, or else "hls": FINN's design
    datapath: str = "auto"
    max_bram18: int | None = None
    max_dsp: int | None = None
    max_latency: int | None = None
    weight_width: int = MAX_STREAM_BITS  # FINN's mvau_wwidth_max
    relax: bool = True  # a node that cannot keep `cycles` lets all others slow down to it
    quick: bool = False  # for a search: a large design's FIFOs are guessed, unless latency matters

    @classmethod
    def of(cls, cfg: Any, config: LutmuConfig) -> "Constraints":
        """From FINN's build config and our options."""
        return cls(
            cfg._resolve_fpga_part(),
            cfg.synth_clk_period_ns,
            max(1, cfg._resolve_cycles_per_frame()) if cfg.target_fps else ANY_RATE,
            backend_of(config),
            config.datapath,
            config.max_bram18,
            config.max_dsp,
            config.max_latency,
            weight_width=cfg.mvau_wwidth_max,
            relax=cfg.folding_two_pass_relaxation,
        )

    @property
    def target(self) -> Target:
        return target_for(self.part, self.datapath, self.clock_ns)

    @property
    def style(self) -> Style:
        """What any one layer may use. Only the whole design can keep a limit other than 0."""
        style = Style(*self.target, "distributed" if self.max_bram18 == 0 else "auto")
        return style._replace(max_dsp=0) if self.max_dsp == 0 else style
