"""Builds of networks that are no classifiers, or that leave work to the host."""

import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from sklearn import metrics

from finn_lutmu import LutmuConfig
from finn_lutmu.build import Target, finn_config
from finn_lutmu.building.builder import run_builder
from finn_lutmu.cli import main
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.model_files.onnx_files import load_model
from finn_lutmu.report.quality_text import loss_in_words
from tests.user_networks import ACCEPTED, VECTOR, UserNetwork, linear, perceptron

pytestmark = pytest.mark.slow
RUN_IN_FINN = """
import sys, numpy as np, finn_lutmu
from finn.core.onnx_exec import execute_onnx
from qonnx.core.modelwrapper import ModelWrapper
model = ModelWrapper(sys.argv[1])
(y,) = execute_onnx(model, {model.graph.input[0].name: np.load(sys.argv[2])}).values()
np.save(sys.argv[2], y)
"""


def build(source, data, out, *options):
    arguments = "build", source, "--data", data, "--out", out, "--target-fps", 1000, *options
    assert main([str(argument) for argument in arguments]) == 0
    return json.loads((out / "report/lutmu.json").read_text())


def errors(path, x, expected):
    graph = BatchGraph(load_model(path))
    ends = zip(graph.model.graph.output, expected, strict=True)
    return np.array(
        [np.sqrt(np.mean((graph(x, e.name) - y) ** 2) / y.var(0).mean()) for e, y in ends]
    )


def test_a_regression_on_a_table_is_trained_and_reported_in_its_units(tmp_path, capsys):
    network = UserNetwork(lambda: perceptron(linear(16, 3)), VECTOR)
    source, x, (exact,) = network.written(tmp_path, 1500)
    y = exact + np.random.default_rng(0).normal(0, 0.1 * exact.std(), exact.shape)
    header, rows = ";".join(["gain", "phase", "loss", *"abcdefghijkl"]), np.hstack([y, x])
    (data := tmp_path / "data").mkdir()
    for name, part in (("train", rows[300:]), ("test", rows[:300])):
        np.savetxt(data / f"{name}.csv", part, delimiter=";", header=header, comments="")
    targets = [f"--target-column={name}" for name in ("gain", "phase", "loss")]
    report = build(source, data, tmp_path / "out", "--epochs", 8, *targets)
    model = tmp_path / "out/lutmu_model.onnx"
    outputs = {"base": exact[:300], "lutmu": BatchGraph(load_model(model))(x[:300])}
    assert (report["task"], report["accuracy"]["lutmu"]) == ("values", None)
    assert report["training"]["kept"] < 0.9 * report["training"]["fitted"]
    assert [target["name"] for target in report["regression"]] == ["gain", "phase", "loss"]
    for design, values in outputs.items():
        pair = y[:300, 1], values[:, 1]
        rmse, mae = metrics.mean_squared_error(*pair) ** 0.5, metrics.mean_absolute_error(*pair)
        expected = {"rmse": rmse, "mae": mae, "r2": metrics.r2_score(*pair)}
        assert report["regression"][1][design] == pytest.approx(expected, rel=1e-3)
    base, ours = (metrics.mean_squared_error(y[:300], v) ** 0.5 for v in outputs.values())
    assert report["drop"]["value"] == pytest.approx(100 * (ours / base - 1), rel=1e-3)
    assert loss_in_words(report).startswith(f"This build's RMSE is {report['drop']['value']:.1f}%")
    assert main(["eval", str(model), "--data", str(data / "test.csv")]) == 0
    assert f"phase: RMSE {report['regression'][1]['lutmu']['rmse']:.4g}" in capsys.readouterr().out


def test_training_lowers_the_error_and_neglects_no_output(tmp_path):
    """The heads share a layer that passes 8 bits, so one may pay a little for the other's gain."""
    source, x, outputs = ACCEPTED["several outputs"].written(tmp_path, 1500)
    np.save(tmp_path / "x.npy", x[300:])
    report = build(source, tmp_path / "x.npy", tmp_path / "out", "--epochs", 12)
    shutil.unpack_archive(next(tmp_path.glob("out/checkpoints/fit-*.zip")), tmp_path / "out/fit")
    fitted, tuned = (
        errors(tmp_path / "out" / name, x[:300], [y[:300] for y in outputs])
        for name in ("fit/model.onnx", "lutmu_model.onnx")
    )
    assert tuned.mean() < 0.97 * fitted.mean()
    assert (tuned < 1.05 * fitted).all()
    assert len(report["output_errors"]) == 2


def test_host_nodes_are_listed_and_the_model_runs_after_a_bare_import(tmp_path, capsys):
    source, x, (y,) = ACCEPTED["a last bilinear Upsample"].written(tmp_path)
    np.save(tmp_path / "x.npy", x)
    report = build(source, tmp_path / "x.npy", tmp_path / "out", "--epochs", 1)
    (node,) = (node for node in report["host_nodes"] if node["op_type"] == "Resize")
    assert node["place"] == "after"
    assert re.search(r"On the host, after .*/4/Resize", capsys.readouterr().out)
    assert "/4/Resize" in (tmp_path / "out/report/lutmu.html").read_text()

    model = tmp_path / "out/lutmu_model.onnx"
    np.save(tmp_path / "one.npy", x[:1])
    command = sys.executable, "-c", RUN_IN_FINN, model, tmp_path / "one.npy"
    subprocess.run(command, check=True, cwd=tmp_path, env={"HOME": str(tmp_path), "PATH": ""})
    in_finn = np.load(tmp_path / "one.npy")
    assert in_finn.shape == y[:1].shape
    assert np.allclose(in_finn, BatchGraph(load_model(model))(x[:1]), atol=1e-4)


@pytest.mark.parametrize("step", ["step_streamline", "step_convert_to_hw"])
def test_a_graph_that_finn_has_worked_on_builds_the_same(built, mlp, digits, tmp_path, step):
    cfg = finn_config(Target(), tmp_path, LutmuConfig(data=digits))
    cfg.stop_step, cfg.save_intermediate_models = step, True
    run_builder(mlp, cfg)
    source = tmp_path / f"intermediate_models/{step}.onnx"
    report = build(source, digits, tmp_path / "out", "--layers", "all", "--epochs", 0)
    assert report["accuracy"] == json.loads((built / "report/lutmu.json").read_text())["accuracy"]
