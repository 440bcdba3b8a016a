"""Builds on a machine whose Vivado is set up, but whose tools fail at once."""

import json
import os

import pytest
from finn.builder.build_dataflow_config import DataflowBuildConfig
from finn.builder.build_dataflow_steps import build_dataflow_step_lookup
from finn.util.settings import get_settings

from finn_lutmu import LutmuConfig, LutmuError, add_lutmu_steps, finn_compat
from finn_lutmu.building.step_lists import (
    step_names,
)
from finn_lutmu.cli import main
from finn_lutmu.model_files.onnx_files import load_model
from finn_lutmu.steps import step_lutmu_check
from tests.cases import PART


@pytest.fixture
def install(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.setattr(get_settings(), "finn_deps", tmp_path)
    (tmp_path / "finn-hlslib").mkdir()

    def install(version="2024.2", tools=("vivado", "vitis_hls")):
        folder = tmp_path / version / "bin"
        folder.mkdir(parents=True)
        for tool in tools:
            (folder / tool).write_text("#!/bin/sh\nexit 1\n")
            (folder / tool).chmod(0o755)
        os.environ.update(XILINX_VIVADO=str(folder.parent), PATH=f"{folder}:/usr/bin:/bin")

    return install


@pytest.mark.parametrize(
    ("setup", "arguments", "message"),
    [
        ({}, ["--board", "VCK190"], "give the part xcvc1902"),
        ({}, ["--board", "V80"], "give the part xcv80"),
        ({}, ["--board", "ZCU1004"], "Did you mean 'ZCU104'"),
        ({}, ["--board", "U250"], "needs XILINX_VITIS and XILINX_XRT and PLATFORM_REPO_PATHS"),
        ({"version": "2025.1"}, [], "calls vitis-run, which is not on PATH, though vitis_hls is"),
        ({"tools": ["vivado", "vitis-run"]}, [], "calls vitis_hls"),
        ({"tools": []}, [], "vivado is not on PATH"),
        ({"version": "latest"}, [], "has none"),
        ({}, ["--out", "my build"], "do not quote paths"),
    ],
)
def test_what_would_stop_vivado_is_refused_before_training(
    install, setup, arguments, message, tmp_path, monkeypatch, capsys
):
    install(**setup)
    monkeypatch.chdir(tmp_path)
    assert main(["build", "sfc", *arguments]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.rglob("*.pt"))


@pytest.mark.slow
def test_a_users_own_build_is_checked_and_reports_before_the_tools(install, tmp_path, mlp):
    install()
    (tmp_path / "finn-hlslib").rmdir()
    cfg = DataflowBuildConfig(str(tmp_path), fpga_part=PART, generate_outputs=["stitched_ip"])
    cfg = add_lutmu_steps(cfg, LutmuConfig())
    names = step_names(cfg)
    assert names[names.index("step_lutmu_report") + 2] in finn_compat.VENDOR_STEPS
    assert names[-2:] == ["step_deployment_package", "step_lutmu_read_vivado"]
    with pytest.raises(LutmuError, match="finn deps update --accept-defaults"):
        step_lutmu_check(load_model(mlp), cfg, LutmuConfig())


@pytest.mark.slow
def test_a_failed_tool_loses_nothing_and_the_next_run_starts_at_it(
    install, built, mlp, digits, tmp_path, capfd, monkeypatch
):
    install()
    out = tmp_path / "out"
    command = ["build", *map(str, (mlp, "--data", digits, "--out", out))]
    command += ["--layers", "all", "--epochs", "0"]
    assert main(command) == 1
    assert "step_generate_hardware failed" in capfd.readouterr().err
    report, plain = (json.loads((f / "report/lutmu.json").read_text()) for f in (out, built))
    assert (report["accuracy"], report["hardware"]) == (plain["accuracy"], plain["hardware"])
    published = (out / "lutmu_model.onnx").stat().st_mtime_ns

    reached = []

    def in_place_of(name):
        def step(model, cfg):
            reached.append(name)
            assert "out_of_context_synth" in cfg.generate_outputs
            (out / "deploy").mkdir(exist_ok=True)
            (out / "report/ooc_synth_and_timing.json").write_text('{"LUT": 1234, "WNS": 2.0}')
            return model

        step.__name__ = name
        return step

    for name in finn_compat.vendor_steps():
        monkeypatch.setitem(build_dataflow_step_lookup, name, in_place_of(name))
    assert main(command) == 0
    assert (reached[0], reached[-1]) == ("step_generate_hardware", "step_deployment_package")
    assert (out / "lutmu_model.onnx").stat().st_mtime_ns == published
    assert "1,234 LUT, 2.0 ns of slack, 125.0 MHz" in capfd.readouterr().out
    assert "np.float32(255.0)" in (out / "deploy/README.md").read_text()
