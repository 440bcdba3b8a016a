"""FINN's passes after code generation, each up to the point where it would start a vendor tool."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from finn.core.onnx_exec import execute_onnx
from finn.transformation.fpgadataflow.create_dataflow_partition import CreateDataflowPartition
from finn.transformation.fpgadataflow.create_stitched_ip import CreateStitchedIP
from finn.transformation.fpgadataflow.floorplan import Floorplan
from finn.transformation.fpgadataflow.insert_dwc import InsertDWC
from finn.transformation.fpgadataflow.insert_fifo import InsertFIFO
from finn.transformation.fpgadataflow.insert_iodma import InsertIODMA
from finn.transformation.fpgadataflow.insert_tlastmarker import InsertTLastMarker
from finn.transformation.fpgadataflow.make_driver import MakePYNQDriver
from finn.transformation.fpgadataflow.prepare_ip import PrepareIP
from finn.transformation.fpgadataflow.simulation_build import SimulationBuilder
from finn.transformation.fpgadataflow.specialize_layers import SpecializeLayers
from finn.util.verification import despecialize_model
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp
from qonnx.transformation.general import GiveReadableTensorNames, GiveUniqueNodeNames
from qonnx.transformation.infer_shapes import InferShapes

from finn_lutmu.eda import streams
from finn_lutmu.estimate.designs import finn_estimate
from finn_lutmu.finn_compat import build_dir
from finn_lutmu.graph.layers import lookup_nodes
from finn_lutmu.graph.performance import resources_of
from finn_lutmu.transformations import FoldLayers
from tests.cases import CASES, PART
from tests.networks import run_in_finn


def apply(model, *passes):
    for each in passes:
        model = model.transform(each).transform(GiveUniqueNodeNames())
    return model.transform(GiveReadableTensorNames())


@pytest.fixture(scope="module", params=["hls", "rtl"])
def backend(request):
    return request.param


@pytest.fixture(scope="module")
def design(built, backend):
    """The perceptron's partition, with converters and FIFOs, after code generation."""
    model = ModelWrapper(str(built / "hardware/partition.onnx"))
    for node in lookup_nodes(model):
        node.op_type, node.domain = f"LUTMU_{backend}", node.domain.replace("hls", backend)
    passes = FoldLayers(12), InsertDWC(), InsertFIFO(create_shallow_fifos=True)
    return apply(model, *passes, SpecializeLayers(PART), PrepareIP(PART, 10))


def top_source(op):
    folder, name = Path(op.get_nodeattr("code_gen_dir_ipgen")), op.onnx_node.name
    return (folder / (f"top_{name}.cpp" if "hls" in name else f"{name}.v")).read_text()


def test_neighbours_agree_on_every_stream(design):
    assert any("DataWidthConverter" in node.op_type for node in design.graph.node)
    for node in design.graph.node[1:]:
        op, producer = getCustomOp(node), getCustomOp(design.find_producer(node.input[0]))
        assert producer.get_outstream_width() == op.get_instream_width()
        assert producer.get_number_output_values() == np.prod(op.get_folded_input_shape()[:-1])


def test_the_sources_have_the_ports_that_finn_connects(design):
    for op in map(getCustomOp, lookup_nodes(design)):
        ports = op.get_verilog_top_module_intf_names()
        assert [name for name, _ in ports["s_axis"] + ports["m_axis"]] == ["in0_V", "out0_V"]
        assert not ports["axilite"] + ports["aximm"] + ports["ap_none"]
        assert all(name in top_source(op) for name in ("in0_V", "out0_V"))


@pytest.mark.slow
def test_stitching_writes_a_script_that_connects_each_unit(design, monkeypatch, tmp_path):
    model = design.transform(GiveUniqueNodeNames("Partition_1_"))  # as for a bitstream
    for op in map(getCustomOp, model.graph.node):
        if op.onnx_node.domain.endswith("hls"):  # what HLSSynthIP would note down
            op.set_nodeattr("ip_path", op.get_nodeattr("code_gen_dir_ipgen"))
            op.set_nodeattr("ip_vlnv", "xilinx.com:hls:ip:1.0")
    monkeypatch.setenv("PATH", str(tmp_path))
    with build_dir(tmp_path), pytest.raises(FileNotFoundError, match="vivado not found"):
        model.transform(CreateStitchedIP(PART, 10))
    script = next(tmp_path.glob("*/make_project.tcl")).read_text()
    for node in lookup_nodes(model):
        assert re.search(rf"create_bd_cell .* {node.name}\n", script)
        for port in ("ap_clk", "ap_rst_n", "in0_V", "out0_V"):
            assert script.count(f" {node.name}/{port}]") == 1


def test_fifo_sizing_can_isolate_each_unit(design):
    for node in lookup_nodes(design):
        alone = SimulationBuilder(design, PART, 10, "")._isolated_node_model(node.name)
        alone = alone.transform(InferShapes()).transform(PrepareIP(PART, 10))
        (copy,) = lookup_nodes(alone)
        assert getCustomOp(copy).parameter_files(alone) == getCustomOp(node).parameter_files(design)


def test_finns_python_reference_runs_the_units(backend):
    case = CASES[4]
    x = case.samples(1)[0]
    y = execute_onnx(despecialize_model(case.model(backend)), {"x": x})["y"]
    assert np.array_equal(y, case.expected(x))


@pytest.mark.parametrize("case", [CASES[3], CASES[4], CASES[6]], ids=str)
def test_finns_rtlsim_harness_sends_and_takes_our_words(backend, case, monkeypatch):
    def in_place_of_the_simulator(op, simulator, ports):
        (words,) = ports["inputs"].values()
        packed = streams.pack(x, op.get_input_datatype(), op.get_folded_input_shape()[-1])
        assert list(words) == [int(word, 16) for word in packed]
        answer = streams.pack(y, op.get_output_datatype(), op.get_folded_output_shape()[-1])
        assert len(answer) == op.get_number_output_values()
        ports["outputs"]["out0"] = [int(word, 16) for word in answer]

    x = case.samples(1)[0]
    y, model = case.expected(x), apply(case.model(backend), PrepareIP(PART, 10))
    op = getCustomOp(model.graph.node[0])
    op.set_nodeattr("exec_mode", "rtlsim")
    for name in ("get_rtlsim", "reset_rtlsim", "close_rtlsim"):
        monkeypatch.setattr(type(op), name, lambda *arguments: None)
    monkeypatch.setattr(type(op), "rtlsim_multi_io", in_place_of_the_simulator)
    assert np.array_equal(run_in_finn(model, x), y)


def test_a_unit_at_both_ends_gets_dma_a_marker_and_a_driver(backend, tmp_path):
    case = CASES[2]
    marked = getCustomOp(case.model(backend).transform(InsertTLastMarker()).graph.node[-1])
    assert marked.get_nodeattr("NumIters") == case.E
    model = apply(
        case.model(backend),
        *(InsertIODMA(128), InsertDWC(), SpecializeLayers(PART), Floorplan()),
        CreateDataflowPartition(str(tmp_path)),
    )
    assert len(model.graph.node) == 3
    model = model.transform(MakePYNQDriver("zynq-iodma", "FINNDMAOverlay", 10, board="ZCU104"))
    settings = json.loads(
        Path(model.get_metadata_prop("pynq_driver_dir"), "settings.json").read_text()
    )
    shapes = settings["driver_information"]["io_shape_dict"]
    assert shapes["ishape_folded"] == [[1, 1, case.S, case.inputs // case.S]]
    assert shapes["oshape_folded"] == [[1, 1, case.E, case.outputs // case.E]]


def test_fifos_and_converters_count_in_neither_designs_totals(design):
    inserted = ("StreamingFIFO", "StreamingDataWidthConverter")
    ops = [getCustomOp(node) for node in design.graph.node]
    luts = [
        (op.onnx_node.op_type.startswith(inserted), resources_of(op, PART)["lut"]) for op in ops
    ]
    assert sum(count for is_inserted, count in luts if is_inserted) > 0
    assert finn_estimate(design, PART).total.lut == sum(n for skipped, n in luts if not skipped)
