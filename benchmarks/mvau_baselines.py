"""Exact matrix units with weights and thresholds, for the LUT-MU's Yosys script.

They are too large to synthesise whole in reasonable time. All their columns are alike, so a slice
of a few is synthesised and multiplied up. Each slice is first checked against NumPy in Verilator.
"""

import re
import tempfile
from dataclasses import dataclass
from pathlib import Path

import finn
import numpy as np
from qonnx.core.datatype import DataType
from synthetic_units import TOP, random_thresholds, synthesise

from finn_lutmu.eda import streams, verilator
from finn_lutmu.eda.yosys import Synthesis
from finn_lutmu.unit import rtl_sources
from finn_lutmu.util.atomic import write_texts

OURS = Path(__file__).parent / "baselines"
FINN_RTL = Path(finn.__path__[0]) / "finn-rtllib"
FINN_FILES = (
    *(f"mvu/{name}.sv" for name in ("mvu_pkg", "mvu", "mvu_vvu_axi", "add_multi", "replay_buffer")),
    *(
        "mvu/mvu_vvu_8sx9_dsp58.sv",
        "memstream/hdl/memstream.sv",
        "thresholding/hdl/thresholding.sv",
    ),
)
# Changes to a copy of FINN's sources, for what Yosys cannot read. None alters a count or a result.
FOR_YOSYS = (
    # A constant function moves out of its generate block.
    (
        "add_multi.sv",
        r"(\n\);)(.*?)(typedef int unsigned +leaf_load_t.*?: init_leaf_loads)",
        r"\1\3\2",
    ),
    ("mvu.sv", r"(LUT6_2|DSP48E2) #\(.*?\) (lut_x|dsp) \(", r"\1 \2 ("),
    ("mvu.sv", r"#100ns;\s*Dirty <= 0;| iff en && !rst", ""),  # these serve only assertions
    ("thresholding.sv", r"p\.ptr\[M-1:SN\+1\]", "(p.ptr[M-1:0] >> SN+1)"),  # may be empty
)
PRODUCT_BIAS = 120  # see logic_mvau.sv
VECTORS = 24


@dataclass
class Slice:
    """`pe` columns of an MVAU that takes `steps` x `passes` cycles a vector, with seeded data."""

    inputs: int
    outputs: int
    bits: int
    steps: int
    passes: int
    pe: int

    def __post_init__(self) -> None:
        random, self.simd = np.random.default_rng(0), self.inputs // self.steps
        self.copies = self.outputs // (self.pe * self.passes)
        self.datatype = DataType[f"UINT{self.bits}"]
        x = random.integers(2**self.bits, size=(VECTORS, self.inputs))
        size = self.inputs, self.pe * self.passes
        weights = random.integers(2, size=size) if self.bits == 1 else random.integers(-7, 8, size)
        sums = (x[:, :, None] == weights).sum(axis=1) if self.bits == 1 else x @ weights
        thresholds = random_thresholds(random, sums, 2**self.bits - 1)
        self.x, self.y = x, (sums[:, :, None] >= thresholds).sum(axis=2)
        self.largest_sum = int(15 * np.maximum(weights, 0).sum(axis=0).max())
        # (passes, steps, pe, simd) and (pe, passes, thresholds)
        self.weights = weights.reshape(self.steps, self.simd, self.passes, -1).transpose(2, 0, 3, 1)
        self.thresholds = thresholds.reshape(self.passes, self.pe, -1).swapaxes(0, 1)

    def wrapper(self, module: str, **parameters: object) -> dict[str, str]:
        sizes = {"SIMD": self.simd, "PE": self.pe, "STEPS": self.steps, "PASSES": self.passes}
        widths = self.simd * self.bits, self.pe * self.bits
        return {
            f"{TOP}.v": rtl_sources.wrapper(TOP, module, widths, {**sizes, **parameters}),
            f"{module}.sv": (OURS / f"{module}.sv").read_text(),
        }

    def check(self, files: dict[str, str], repeats: int) -> None:
        words = streams.pack(np.repeat(self.x, repeats, axis=0), self.datatype, self.simd)
        with tempfile.TemporaryDirectory() as folder:
            write_texts(Path(folder), files)
            trace = verilator.simulate(Path(folder), TOP, words, VECTORS * self.passes, 500)
        answer = streams.unpack(trace.steady, self.datatype, self.pe).reshape(self.y.shape)
        assert np.array_equal(answer, self.y), f"{self} computes something else"
        intervals = np.diff(trace.cycles[:: self.passes])
        assert set(intervals) == {self.steps * self.passes}, f"{self} takes {intervals} cycles"

    def whole(self, cells: Synthesis, shared: Synthesis | None = None) -> Synthesis:
        """What all columns share is counted once."""
        once = shared or [0] * len(cells)
        total = (self.copies * (n - s) + s for n, s in zip(cells, once, strict=True))
        return Synthesis(*total)._replace(logic_depth=cells.logic_depth)


def logic_mvau(part: Slice) -> Synthesis:
    bias = 0 if part.bits == 1 else PRODUCT_BIAS * part.inputs
    bits = (part.inputs if part.bits == 1 else bias + part.largest_sum).bit_length()
    tree = rtl_sources.as_search_tree(part.thresholds + bias, part.bits, 2**bits)
    files = rtl_sources.library() | part.wrapper(
        "logic_mvau",
        BITS=part.bits,
        SUM_BITS=bits,
        WEIGHTS=rtl_sources.literal(part.weights.transpose(2, 3, 0, 1), part.bits),
        THRESHOLDS=rtl_sources.search_literal(tree, bits),
    )
    part.check(files, repeats=part.passes)
    return synthesise([files])[0]


def _finn_library() -> dict[str, str]:
    files = {Path(name).name: (FINN_RTL / name).read_text() for name in FINN_FILES}
    for name, pattern, replacement in FOR_YOSYS:
        files[name], count = re.subn(pattern, replacement, files[name], flags=re.S)
        assert count, f"FINN's {name} no longer has {pattern}"
    return files


def _lines(values: np.ndarray, bits: int, per_line: int) -> str:
    words = streams.pack(values, DataType[f"UINT{bits}"], per_line)
    return "".join(f"{int(word, 16):x}\n" for word in words)


def _replay_buffer(part: Slice) -> dict[str, str]:
    width = part.simd * part.bits
    top = (
        f"module {TOP} (input clk, rst, ivld, ordy, input [{width - 1}:0] idat,\n"
        f"  output irdy, ovld, olast, ofin, output [{width - 1}:0] odat);\n"
        f"  replay_buffer #(.LEN({part.steps}), .REP({part.passes}), .W({width})) buffer (.*);\n"
        "endmodule\n"
    )
    return {f"{TOP}.sv": top, **_finn_library()}


def finn_mvau(part: Slice, use_dsp: bool) -> list[Synthesis]:
    """The slice, and its replay buffer alone, which all columns share."""
    bits = part.largest_sum.bit_length() + 1
    files = _finn_library() | part.wrapper(
        "finn_mvau", SUM_BITS=bits, IN_LOGIC=int(not use_dsp), PREFIX=f'"{TOP}_"'
    )
    files[f"{TOP}_weights.dat"] = _lines(part.weights, part.bits, part.pe * part.simd)
    for pe, tree in enumerate(rtl_sources.as_search_tree(part.thresholds, part.bits, 0)):
        for level in range(part.bits):
            nodes = tree[:, 2**level - 1 : 2 ** (level + 1) - 1]
            files[f"{TOP}_threshs_{pe}_{level}.dat"] = _lines(nodes, bits, 1)
    part.check(files, repeats=1)
    return synthesise([files, _replay_buffer(part)], use_dsp)
