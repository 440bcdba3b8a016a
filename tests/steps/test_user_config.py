"""A user's own FINN config keeps its meaning beside our steps."""

import json

import numpy as np
import pytest
from finn.builder.build_dataflow_config import DataflowBuildConfig
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu import LutmuConfig, LutmuError, add_lutmu_steps
from finn_lutmu.building import substitution, user_files
from finn_lutmu.building.builder import run_builder
from finn_lutmu.fitting import plan
from finn_lutmu.graph.layers import matrix_layers
from finn_lutmu.graph.ops.matrix import ExactLayer
from tests.cases import PART


@pytest.fixture
def run(mlp, digits, tmp_path):
    with np.load(digits) as data:
        samples = data["x_train"], data["y_train"]

    def run(layers="MVAU_1", epochs=0, **options):
        config = LutmuConfig(data=samples, layers=layers, epochs=epochs)
        fixed = {"output_dir": str(tmp_path), "fpga_part": PART, "target_fps": 100_000}
        cfg = DataflowBuildConfig(generate_outputs=["estimate_reports"], **fixed, **options)
        run_builder(mlp, add_lutmu_steps(cfg, config))

    return run


def write(path, entries):
    path.write_text(json.dumps({"Defaults": {}, **entries}))
    return path


def foldings(folder):
    model = ModelWrapper(str(folder / "intermediate_models/step_hw_codegen.onnx"))
    keys = {"MVAU_hls": ("PE", "SIMD"), "LUTMU_hls": ("S", "E")}
    return [tuple(map(getCustomOp(n).get_nodeattr, keys[n.op_type])) for n in matrix_layers(model)]


@pytest.mark.slow
def test_files_reach_the_layers_that_they_meant_however_they_give_s_and_e(
    run, tmp_path, monkeypatch
):
    said = []
    monkeypatch.setattr(user_files, "say", said.append)
    styles = {f"MVAU_{n}": {"preferred_impl_style": "hls"} for n in range(4)}
    sizes = (48, 4), (4, 6), (16, 2), (5, 8)
    folding = {f"MVAU_hls_{n}": {"PE": pe, "SIMD": simd} for n, (pe, simd) in enumerate(sizes)}
    files = {
        "specialize_layers_config_file": write(tmp_path / "styles.json", styles),
        "folding_config_file": write(tmp_path / "f.json", folding | {"LUTMU_hls_0": {"S": 3}}),
    }
    run(**files)
    first, unit, *last = foldings(tmp_path)
    assert (first, unit[0], last) == ((24, 4), 3, [(16, 2), (5, 8)])  # 24 outputs are left
    assert any("replaced layers are left out: MVAU_hls_1." in s for s in said)

    folding["MVAU_hls_1"] |= {"S": 2, "E": 4}
    write(tmp_path / "f.json", folding | {"MVAU_hls_3": {"PE": 2, "SIMD": 4}})
    run(start_step="step_apply_folding_config", **files)
    assert foldings(tmp_path)[1:] == [(2, 4), (16, 2), (2, 4)]

    numbered_with_units = {"LUTMU_hls_0": {"S": 6, "E": 2}, "MVAU_hls_2": {"PE": 10, "SIMD": 2}}
    write(tmp_path / "f.json", numbered_with_units)
    run(start_step="step_specialize_layers", **files)
    assert foldings(tmp_path)[1::2] == [(6, 2), (10, 2)]


@pytest.mark.slow
def test_a_check_that_cannot_run_stops_the_build_before_the_fit(run, tmp_path, monkeypatch):
    monkeypatch.delenv("XILINX_HLS", raising=False)
    monkeypatch.setattr(substitution, "substitute", lambda *_: pytest.fail("it was fitted"))
    np.save(path := tmp_path / "any.npy", np.zeros(1))
    files = {"verify_input_npy": path, "verify_expected_output_npy": path}
    with pytest.raises(LutmuError, match="MVAU_hls_0, FINN's check folded_hls_cppsim needs the h"):
        run(verify_steps=["folded_hls_cppsim"], **files)


@pytest.mark.slow
def test_an_op_with_no_gradient_fails_a_build_only_if_epochs_were_asked_for(
    run, tmp_path, monkeypatch
):
    warnings = []
    monkeypatch.setattr(substitution, "warn", warnings.append)
    monkeypatch.setattr(ExactLayer, "differentiable", False)
    run(epochs=LutmuConfig().epochs, stop_step="step_lutmu_finetune")
    assert "fitted but not trained" in warnings[0]
    assert not list(tmp_path.glob("checkpoints/*.pt"))
    with pytest.raises(LutmuError, match="training cannot pass through"):
        run(epochs=1)


@pytest.mark.slow
def test_layers_too_large_for_tables_stay_exact(run, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "MAX_TABLE_ROWS", 64)
    run(layers="inner", stop_step="step_lutmu_substitute")
    network = ModelWrapper(str(tmp_path / "intermediate_models/lutmu_network.onnx"))
    assert [node.op_type for node in matrix_layers(network)] == ["MVAU", "MVAU", "LUTMU", "MVAU"]


@pytest.mark.slow
def test_injected_steps_run_and_a_stopped_build_goes_on(run, tmp_path):
    seen = []

    def before_partition(model, cfg):
        seen.append(("before", len(model.get_nodes_by_op_type("MVAU"))))
        return model

    def after_folding(model, cfg):
        seen.append(("after", len(model.get_nodes_by_op_type("LUTMU_hls"))))
        return model

    injected = {
        "inject_steps_before": {"step_create_dataflow_partition": [before_partition]},
        "inject_steps_after": {"step_target_fps_parallelization": [after_folding]},
    }
    run(stop_step="step_specialize_layers", **injected)
    assert seen == [("before", 3)]
    assert not (tmp_path / "report/lutmu.json").exists()
    run(start_step="step_target_fps_parallelization", **injected)
    assert seen == [("before", 3), ("after", 1)]
    report = json.loads((tmp_path / "report/lutmu.json").read_text())
    assert [layer["replaced"] for layer in report["layers"]] == [False, True, False, False]
    assert report["hardware"]["lutmu"]["cycles"] <= 1000
