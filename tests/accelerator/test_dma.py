"""The frame rate that the manifest states for the DMA top, against Verilator."""

import numpy as np
import pytest
from qonnx.core.datatype import DataType

from finn_lutmu.accelerator.design import Design
from finn_lutmu.accelerator.files import write_design
from finn_lutmu.accelerator.manifest import require_manifest
from finn_lutmu.accelerator.sizing import size_buffers
from finn_lutmu.accelerator.stage import Stream
from finn_lutmu.eda import streams, verilator
from tests.cases import PART

FRAMES = 12


@pytest.mark.slow
def test_the_stated_rate_is_the_dma_tops(tmp_path):
    """A word of 15 beats is held for 10 cycles, in which no beat of the next can enter."""
    source = Stream(DataType["UINT8"], 240, 1)
    design = Design(10, inputs={"in": source}, node="narrow")
    design.outputs["out:0"] = design.converted(source, 24)
    size_buffers(design)
    write_design(design, folder := tmp_path / "design", PART, 10)
    manifest = require_manifest(folder)
    beats = streams.pack_bytes(np.zeros(FRAMES * 240), source.datatype, 16)
    (trace,) = verilator.Simulator(folder, manifest["dma_top"], 1).run(beats, [len(beats)], 500)
    assert trace.cycles[-1] - trace.cycles[-16] == manifest["dma_cycles_per_frame"] > 15
    assert "in0_V (MM2S): 128 bits" in (folder / "lutmu_accelerator_dma.v").read_text()
