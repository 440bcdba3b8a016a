import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from finn.builder.build_dataflow import build_dataflow_cfg
from finn.builder.build_dataflow_config import DataflowBuildConfig, VerificationStepType
from finn.transformation.fpgadataflow.compile_cppsim import CompileCppSim
from finn.transformation.fpgadataflow.insert_fifo import InsertFIFO
from finn.transformation.fpgadataflow.prepare_cppsim import PrepareCppSim
from finn.transformation.fpgadataflow.prepare_ip import PrepareIP
from finn.transformation.fpgadataflow.set_exec_mode import SetExecMode
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu import LutmuConfig, LutmuError, add_lutmu_steps, finn_compat
from finn_lutmu.eda import cpp_simulation
from finn_lutmu.eda.tools import ToolFailure
from finn_lutmu.estimate.lookup_layers import cheapest_folding
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.layers import unit_nodes
from tests.cases import CASES, PART, Case
from tests.image_networks import ImageGraphBuilder
from tests.networks import random_mlp, run_in_finn

# Stands in for Vitis HLS. As there, the sources are compiled apart, and the test bench runs in a
# folder of its own with copies of its other files.
VITIS = """
proc unknown {args} { puts $args }
proc add_files {args} {
    set file [lindex $args [expr {[lindex $args 0] eq "-tb"}]]
    if {[file extension $file] eq ".cpp"} { lappend ::units $file } else { file copy $file . }
}
proc csim_design {} {
    exec g++ -std=c++14 -w -DHLS_NO_XIL_FPO_LIB -isystem $::env(HEADERS) {*}$::units -o csim
    puts [exec ./csim]
}
source [lindex $argv 0]
"""


def project_of(case):
    op = getCustomOp(case.model("hls").transform(PrepareIP(PART, 5.0)).graph.node[0])
    return Path(op.get_nodeattr("code_gen_dir_ipgen"))


def replace_in(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=str)
def test_cppsim_equals_the_reference_and_the_test_bench_passes(case):
    model = case.model("hls")
    for step in (PrepareCppSim(1), CompileCppSim(1), SetExecMode("cppsim")):
        model = model.transform(step)
    model.set_initializer("table", 0 * model.get_initializer("table"))  # only C++ knows it now
    x = case.samples(25)
    assert np.array_equal(run_in_finn(model, x[:, 0]), case.expected(x)[:, 0])
    program = Path(getCustomOp(model.graph.node[0]).get_nodeattr("executable_path"))
    assert cpp_simulation.check(program, program.parent).endswith(f"II {case.S * case.E}")


@pytest.mark.slow
def test_the_tcl_runs_the_test_bench_on_the_words_that_synthesis_sees(tmp_path):
    if not shutil.which("tclsh"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("tclsh is not installed")
    folder = project_of(replace(CASES[8], vectors=48))
    replace_in(folder / "lutmu.hpp", "#ifdef __SYNTHESIS__", "#if 1")
    (tmp_path / "vitis.tcl").write_text(VITIS)
    commands = subprocess.check_output(
        ["tclsh", "vitis.tcl", folder / "hls_test_unit.tcl"],
        cwd=tmp_path,
        env={**os.environ, "HEADERS": str(cpp_simulation.header_folder())},
        text=True,
    ).splitlines()
    passed = "PASS: 2 frames, 96 vectors, 1152 cycles; II 12"
    assert commands[-3:] == [passed, "csynth_design", "cosim_design -rtl verilog"]


@pytest.mark.slow
def test_the_test_bench_fails_on_a_wrong_word_and_on_a_slow_unit(tmp_path):
    folder = project_of(CASES[3])
    program = cpp_simulation.compile_project(folder, "unit", tmp_path)
    *words, last = (folder / "test_outputs.dat").read_text().split()
    (folder / "test_outputs.dat").write_text("\n".join([*words, f"{int(last, 16) ^ 1:02x}"]))
    with pytest.raises(ToolFailure, match="vector 7 differs from line 24 of test_outputs"):
        cpp_simulation.check(program, folder)

    idle = "static int calls = 0; if (++calls == 5) return; lutmu::cycle"
    replace_in(folder / "top_unit.cpp", "lutmu::cycle", idle)
    with pytest.raises(ToolFailure, match="did not take S x E = 6 cycles"):
        cpp_simulation.check(cpp_simulation.compile_project(folder, "unit", tmp_path), folder)


@pytest.mark.parametrize("case", [CASES[0], CASES[6], CASES[13]], ids=str)
def test_the_roms_hold_the_bits_of_the_table_and_no_more(case):
    text = (project_of(case) / "params.hpp").read_text()
    roms = re.findall(r"Word<(\d+)> rom\d+\[(\d+)\]", text)
    entry_bits = case.table_bits if case.entry_bits is None else case.entry_bits[:, None]
    table_bits = np.broadcast_to(entry_bits, case.table.shape).sum()
    assert sum(int(bits) * int(rows) for bits, rows in roms) == table_bits


@pytest.mark.parametrize(("passes", "depths"), [(1, []), (2, [8])])
@pytest.mark.parametrize("backend", ["hls", "rtl"])
def test_several_passes_get_a_fifo_of_one_vector(backend, passes, depths):
    model = Case(32, 4, 8, 2, "UINT4", "UINT4", S=8, E=passes).model(backend)
    fifos = model.transform(InsertFIFO()).get_nodes_by_op_type("StreamingFIFO")
    assert [getCustomOp(fifo).get_nodeattr("depth") for fifo in fifos] == depths


def test_finns_script_makes_the_ip_and_waits_for_no_simulation():
    script = (project_of(CASES[5]) / "hls_syn_unit.tcl").read_text()
    for line in ("open_project project_unit", "set_top unit", f"set_part {PART}", "-period 5.0"):
        assert line in script
    assert re.findall(r"(?m)^\w+_design", script) == ["csynth_design", "export_design"]


def test_a_node_name_cannot_become_code():
    model = CASES[0].model("hls")
    model.graph.node[0].name = "unit(); int x"
    with pytest.raises(LutmuError, match="cannot name a hardware module"):
        model.transform(PrepareIP(PART, 5.0))


def test_the_pragmas_stay_within_what_vitis_takes():
    sources = "".join(file.read_text() for file in sorted(project_of(CASES[6]).glob("*pp")))
    assert re.findall(r"type=(\w+) impl=bram", sources) == ["rom_2p"] * 2 + ["rom_1p"] * 2
    assert "dim=0" not in sources
    for counter in re.findall(r"static Counter<.*> (\w+) = 0", sources):
        assert f"#pragma HLS reset variable={counter}\n" in sources
    shape = getCustomOp(CASES[9].model("hls").graph.node[0]).unit_shape()
    wide = replace(shape, inputs=8192, codebooks=2048, input_groups=2048, input_bits=1)
    for cycles in (4, 100_000):
        folded = cheapest_folding(replace(wide, positions=1), cycles)
        assert max(folded.lanes, folded.S * (folded.E > 1)) <= 1024


def convolutions():
    builder = ImageGraphBuilder([4, 3, 8], "INT3")
    return builder.finish(builder.convolve(builder.convolve("x", 8, activation="INT3"), 4)), builder


def perceptron():
    return random_mlp("stand-alone thresholds", (24, 16, 6))


# The network, its options, and the type of its first unit.
FORMS = {
    "encoders apart and fused": (convolutions, {"split_values": "shared"}, "LUTMUEncoder"),
    "trees for each position": (convolutions, {"fuse_encoders": False, "E": 2}, "LUTMU"),
    "im2col": (convolutions, {"convolution": "im2col", "ram_style": "block"}, "LUTMU"),
    "sparse, with no thresholds": (perceptron, {"max_lut": 400, "backend": "hls"}, "LUTMU"),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_each_form_passes_finns_cpp_simulation_in_a_build(form, tmp_path, monkeypatch):
    network, options, first = FORMS[form]
    model, builder = network()
    monkeypatch.chdir(tmp_path)
    model.save("model.onnx")
    np.save("input.npy", x := builder.samples(3))
    np.save("expected_output.npy", BatchGraph(model)(x))
    steps = "create_dataflow_partition specialize_layers target_fps_parallelization"
    cfg = DataflowBuildConfig(
        output_dir="out",
        steps=[f"step_{name}" for name in (*steps.split(), "minimize_bit_width")],
        fpga_part=PART,
        synth_clk_period_ns=10,
        target_fps=100_000_000 if "max_lut" in options else 500_000,  # sparse if not folded
        generate_outputs=[],
        verify_steps=[VerificationStepType.FOLDED_HLS_CPPSIM],
    )
    sizes = {"layers": "all", "codebook_length": 4, "tree_depth": 3, "epochs": 0}
    config = LutmuConfig(data=builder.samples(300), **sizes, **options)
    with finn_compat.silenced():
        assert build_dataflow_cfg("model.onnx", add_lutmu_steps(cfg, config)) == 0

    results = Path("out/verification_output").glob("verify_folded_hls_cppsim_*")
    assert {file.stem.rpartition("_")[2] for file in results} == {"SUCCESS"}
    units = unit_nodes(ModelWrapper("out/intermediate_models/step_minimize_bit_width.onnx"))
    assert units[0].op_type == f"{first}_hls"
    ops = [getCustomOp(node) for node in units]
    assert {op.get_nodeattr("exec_mode") for op in ops} == {"cppsim"}
    assert any(op.unit_shape().entry_bits is not None for op in ops) == ("max_lut" in options)
