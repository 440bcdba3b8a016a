"""Runs one stage in Verilator."""

import numpy as np

from finn_lutmu.accelerator.design import Design
from finn_lutmu.accelerator.files import library
from finn_lutmu.accelerator.sizing import run_design
from finn_lutmu.eda import streams, verilator
from finn_lutmu.unit.rtl_sources import cell_models
from finn_lutmu.util.atomic import write_texts
from tests.eda.slang import assert_standard


def check_stage(stage, x, expected, folder):
    """It must lint cleanly, give `expected` even with stalls, and keep to its timing rules."""
    (source,), (target,), stage.name = stage.inputs, stage.outputs, "stage"
    write_texts(folder, library() | cell_models() | stage.files())
    assert_standard(folder, stage.name)
    words = streams.pack_bytes(x, source.datatype, source.elements)
    simulator = verilator.Simulator(folder, stage.name, 1, strict=True)
    (trace,) = simulator.run(words, [expected.size // target.elements], 500)
    for run in (trace.steady, trace.stalled):
        assert np.array_equal(
            streams.unpack(run, target.datatype, target.elements).ravel(), expected.ravel()
        )
    design = Design(0, [stage], {"in": source}, {"out": target})
    run = run_design(design, len(words) // source.words, 0)
    assert trace.cycles == run.schedule[run.ports[target].taken].tolist()
