"""Exact matrix units with weights and thresholds, for the LUT-MU's Yosys script.

They are too large to synthesise whole in reasonable time. All their columns are alike, so a slice
of a few is synthesised and multiplied up. Each slice is first checked against NumPy in Verilator.
"""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from qonnx.core.datatype import DataType
from synthetic_units import TOP, random_thresholds, synthesise

from finn_lutmu.accelerator.files import library
from finn_lutmu.accelerator.matrix import ExactUnit, Weights
from finn_lutmu.accelerator.stage import Stream
from finn_lutmu.eda import streams, verilator
from finn_lutmu.eda.yosys import Synthesis
from finn_lutmu.unit import rtl_sources
from finn_lutmu.unit.definition import Activation
from finn_lutmu.unit.shape import output_queue
from finn_lutmu.util.atomic import write_texts

OURS = Path(__file__).parent / "baselines"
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
        self.copies = self.outputs / (self.pe * self.passes)
        self.datatype = DataType[f"UINT{self.bits}"]
        x = random.integers(2**self.bits, size=(VECTORS, self.inputs))
        size = self.inputs, self.pe * self.passes
        weights = random.integers(2, size=size) if self.bits == 1 else random.integers(-7, 8, size)
        sums = (x[:, :, None] == weights).sum(axis=1) if self.bits == 1 else x @ weights
        thresholds = random_thresholds(random, sums, 2**self.bits - 1)
        self.layer = Weights(weights, Activation(thresholds, 0, self.datatype), self.datatype)
        self.x, self.y = x, (sums[:, :, None] >= thresholds).sum(axis=2)
        self.largest_sum = int(15 * np.maximum(weights, 0).sum(axis=0).max())
        # (passes, steps, pe, simd) and (pe, passes, thresholds)
        self.weights = weights.reshape(self.steps, self.simd, self.passes, -1).transpose(2, 0, 3, 1)
        self.thresholds = thresholds.reshape(self.passes, self.pe, -1).swapaxes(0, 1)

    def wrapper(self, module: str, **parameters: object) -> dict[str, str]:
        sizes = {"SIMD": self.simd, "PE": self.pe, "STEPS": self.steps, "PASSES": self.passes}
        widths = [self.simd * self.bits], [self.pe * self.bits]
        return {
            f"{TOP}.v": rtl_sources.wrapper(TOP, module, *widths, {**sizes, **parameters}),
            f"{module}.sv": (OURS / f"{module}.sv").read_text(),
        }

    def check(self, files: dict[str, str]) -> None:
        words = streams.pack(np.repeat(self.x, self.passes, axis=0), self.datatype, self.simd)
        with tempfile.TemporaryDirectory() as folder:
            write_texts(Path(folder), files)
            (trace,) = verilator.simulate(Path(folder), TOP, words, [VECTORS * self.passes], 500)
        answer = streams.unpack(trace.steady, self.datatype, self.pe).reshape(self.y.shape)
        assert np.array_equal(answer, self.y), f"{self} computes something else"
        intervals = np.diff(trace.cycles[:: self.passes])
        assert set(intervals) == {self.steps * self.passes}, f"{self} takes {intervals} cycles"

    def whole(self, cells: Synthesis, shared: Synthesis | None = None) -> Synthesis:
        """What all columns share is counted once."""
        once = shared or [0] * len(cells)
        total = (round(self.copies * (n - s) + s) for n, s in zip(cells, once, strict=True))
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
        OUTPUT_PLACES=output_queue(part.simd.bit_length() + 4 + part.bits, part.steps).places,
    )
    part.check(files)
    return synthesise([files])[0]


def dsp_mvau(part: Slice) -> Synthesis:
    """The exact unit of the whole designs, with its weights in the cheaper kind of memory."""
    words = Stream(part.datatype, part.simd, part.steps * part.passes)
    unit = ExactUnit(words, part.layer, part.simd, part.pe, holds_word=False)
    unit.name = TOP
    part.check(files := library() | unit.files())
    return synthesise([files])[0]
