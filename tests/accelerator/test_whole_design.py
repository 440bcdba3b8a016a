"""Whole designs in Verilator and Yosys."""

import json
import re
import shutil

import pytest
from qonnx.core.datatype import DataType

from finn_lutmu.accelerator import sizing
from finn_lutmu.accelerator.assemble import assemble
from finn_lutmu.accelerator.channelwise import Pool
from finn_lutmu.accelerator.files import library, write_design
from finn_lutmu.accelerator.manifest import read_manifest
from finn_lutmu.accelerator.plumbing import Fifo
from finn_lutmu.accelerator.sizing import run_design
from finn_lutmu.accelerator.stage import NoHardware, Stream
from finn_lutmu.accelerator.vectors import made_up_inputs
from finn_lutmu.checks.builds import read_partition
from finn_lutmu.checks.whole_design import simulate_design
from finn_lutmu.cli import main
from finn_lutmu.eda import yosys
from finn_lutmu.eda.tools import ToolFailure
from finn_lutmu.graph.axes import Axis
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.model_files.onnx_files import load_model
from finn_lutmu.util.atomic import write_texts
from finn_lutmu.util.build_folder import BuildFolder
from tests.accelerator.builds import RESIDUAL, user_build
from tests.cases import PART

pytestmark = pytest.mark.slow


def report_of(out):
    return json.loads((out / "report/lutmu.json").read_text())


def partition_of(out):
    return read_partition(BuildFolder(out))


def simulate(out, folder):
    graph = BatchGraph(load_model(out / "lutmu_model.onnx"))
    samples = made_up_inputs(graph)[:8]
    return simulate_design(folder, read_manifest(folder), graph, samples)


@pytest.fixture(scope="module")
def residual():
    return user_build(RESIDUAL, 200_000)


def test_a_design_with_a_shortcut_is_verified_and_counted(residual, tmp_path, capsys):
    out = shutil.copytree(residual, tmp_path / "moved")
    assert main(["verify", str(out)]) == main(["synth", str(out)]) == 0
    report, said = report_of(out), capsys.readouterr().out
    whole, estimate = report["accelerator"], report["hardware"]["lutmu"]["cycles"]
    assert whole["source"] == "Verilator and Yosys"
    assert whole["cycles_per_frame"] <= 1.05 * estimate
    assert whole["latency_cycles"] == read_manifest(out / "accelerator")["latency_cycles"]
    assert whole["lut"] == sum(part["lut"] for part in whole["parts"].values())
    assert all(part["lut"] > 0 < part["ff"] for part in whole["parts"].values())
    assert re.search(rf"all +{whole['lut']:,} +{whole['ff']:,}", said)
    assert (
        f"{whole['cycles_per_frame']:,} cycles a frame" in (out / "report/lutmu.html").read_text()
    )


def test_a_pools_single_port_memory_is_counted(tmp_path):
    rows = columns = Axis(32, kernel=2, stride=2)
    pool = Pool(Stream(DataType["UINT4"], 8, 8 * 32 * 32), rows, columns, DataType["UINT4"], None)
    pool.name = "pool"
    write_texts(tmp_path, library() | pool.files())
    (cells,) = yosys.synthesise(tmp_path, ["pool"])
    stored_bits = 16 * 64 * 4
    assert stored_bits / 64 < cells.lut < 300
    assert cells.ff < 100


def test_no_fifo_is_deeper_than_the_rate_needs(residual):
    design = assemble(partition_of(residual))
    fifos = [stage for stage in design.stages if isinstance(stage, Fifo) and stage.size]
    assert fifos
    for fifo in fifos:
        size, fifo.size = fifo.size, max(fifo.smaller_sizes(), default=0)
        run = run_design(design, 12, design.cycles)
        assert run.hangs or run.period > design.cycles
        fifo.size = size


def test_a_design_that_is_sized_in_halves_keeps_its_rate(residual, monkeypatch):
    monkeypatch.setattr(sizing, "_MOST_WORK", 0)
    monkeypatch.setattr(sizing, "_known_sizes", lambda *timing: [])
    design = assemble(partition_of(residual))
    assert sizing._middle_fifo(design)
    run = run_design(design, 12, design.cycles)
    assert not run.hangs
    assert run.period == design.cycles


def test_without_its_fifo_the_shortcut_hangs_in_the_model_and_in_verilator(residual, tmp_path):
    design = assemble(partition_of(residual))
    write_design(design, tmp_path / "sized", PART, 10)
    shortcut = max((s for s in design.stages if isinstance(s, Fifo)), key=lambda fifo: fifo.size)
    shortcut.size = 1
    assert run_design(design, 2, design.cycles).hangs
    write_texts(tmp_path / "sized", shortcut.files())
    with pytest.raises(ToolFailure, match="the streams hang"):
        simulate(residual, tmp_path / "sized")


@pytest.mark.parametrize(
    ("name", "fps"),
    [
        ("nearest Upsample, and U-Nets", 100_000),
        ("depthwise convolutions", 2_000_000),
        ("global average pooling with a flatten", 300_000),
        ("padded convolutions of bipolar values", 100_000),
    ],
)
def test_other_structures_keep_their_results_and_their_rate(name, fps):
    out = user_build(name, fps)
    simulated = simulate(out, out / "accelerator")
    assert simulated.cycles_per_frame <= 1.05 * report_of(out)["hardware"]["lutmu"]["cycles"]


def test_a_node_with_no_rtl_is_named(residual):
    model = partition_of(residual)
    model.set_tensor_datatype(model.graph.input[0].name, DataType["FLOAT16"])
    with pytest.raises(
        NoHardware, match=r"node Thresholding_\w+ cannot be built, as it works on FLOAT16"
    ):
        assemble(model)
