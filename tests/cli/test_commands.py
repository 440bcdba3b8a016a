import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.cli import main
from tests.networks import run_in_finn

pytestmark = pytest.mark.slow


def lutmu(*arguments):
    return main([str(argument) for argument in arguments])


def report_of(folder):
    return json.loads((folder / "report/lutmu.json").read_text())


def contents(folder, pattern="**/*"):
    files = [file for file in folder.glob(pattern) if file.is_file()]
    return {file.relative_to(folder): file.read_bytes() for file in files}


@pytest.fixture
def held_out(digits):
    with np.load(digits) as data:
        return data["x_test"][:, None].astype(np.float32) / 255, data["y_test"]


@pytest.mark.parametrize(
    ("module", "slow"), [("cli", "finn torch numpy"), ("cli.commands.report", "finn torch")]
)
def test_help_and_report_do_not_wait_for_finn(module, slow):
    code = f"import sys, finn_lutmu.{module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not set(slow.split()) & set(loaded)


def test_the_reported_accuracy_is_what_finn_and_eval_measure(built, mlp, digits, held_out, capsys):
    report, (x, y) = report_of(built), held_out
    model, source = ModelWrapper(str(built / "lutmu_model.onnx")), ModelWrapper(str(mlp))
    assert model.graph.input[0].name == source.graph.input[0].name
    assert model.graph.output[0].name == source.graph.output[0].name
    assert report["accuracy"]["lutmu"] == np.mean(run_in_finn(model, x).argmax(axis=1) == y) > 0.6
    for path, key in ((built / "lutmu_model.onnx", "lutmu"), (mlp, "base")):
        assert lutmu("eval", path, "--data", digits) == 0
        assert f"accuracy {report['accuracy'][key]:.2%} on 300" in capsys.readouterr().out


def test_the_report_describes_pruned_folded_layers(built):
    report = report_of(built)
    sizes = [(layer["outputs"], layer["outputs_unpruned"]) for layer in report["layers"]]
    assert sizes == [(24, 48), (16, 32), (16, 32), (10, 10)]
    assert all(layer["cycles"] == layer["S"] * layer["E"] <= 100 for layer in report["layers"])
    assert report["hardware"]["lutmu"]["frames_per_second"] >= 1_000_000
    assert report["hardware"]["mvau"]["source"] == "estimate"


def test_no_prune_gives_the_same_outputs(built, mlp, digits, held_out, tmp_path):
    options = "--data", digits, "--layers", "all", "--epochs", 0, "--no-prune"
    assert lutmu("build", mlp, "--out", tmp_path, *options) == 0
    assert [layer["outputs"] for layer in report_of(tmp_path)["layers"]] == [48, 32, 32, 10]
    whole, pruned = (ModelWrapper(str(out / "lutmu_model.onnx")) for out in (tmp_path, built))
    assert np.array_equal(
        run_in_finn(whole, held_out[0][:50]), run_in_finn(pruned, held_out[0][:50])
    )


def test_the_written_folding_reproduces_the_build(built, mlp, digits, tmp_path):
    folding = built / "report/auto_folding_config.json"
    options = "--data", digits, "--layers", "all", "--epochs", 0, "--target-fps", 1000
    assert lutmu("build", mlp, "--out", tmp_path, "--folding", folding, *options) == 0
    assert report_of(tmp_path)["hardware"]["lutmu"] == report_of(built)["hardware"]["lutmu"]
    assert contents(tmp_path, "hardware/LUTMU*/*") == contents(built, "hardware/LUTMU*/*") != {}


def test_unlabelled_data_is_enough(mlp, held_out, tmp_path):
    np.save(tmp_path / "x.npy", held_out[0])
    assert (
        lutmu("build", mlp, "--data", tmp_path / "x.npy", "--out", tmp_path / "out", "--epochs", 3)
        == 0
    )
    report = report_of(tmp_path / "out")
    assert report["accuracy"] == {"base": None, "lutmu": None}
    assert report["training"]["loss"] == "distillation"
    assert report["agreement"] > 0.6


def test_verify_passes_and_then_catches_a_corrupted_table(built, tmp_path, capsys):
    moved = shutil.copytree(built, tmp_path / "moved é")
    assert lutmu("verify", moved) == 0
    assert capsys.readouterr().out.count("ok ") == 5

    parameters = moved / "hardware/LUTMU_hls_3/params.hpp"
    text, word = parameters.read_text(), r"(?<=[{,])\d+"
    start, end = re.search(r"rom0\[\d+\] = (\{.*\})", text).span(1)
    for count, complaint in ((0, "outputs differ"), (1, "FAIL")):  # a whole ROM, then one word
        flipped = re.sub(word, lambda n: str(int(n[0]) ^ 15), text[start:end], count=count)
        parameters.write_text(text[:start] + flipped + text[end:])
        assert lutmu("verify", moved, "--layers", "MVAU_3") == 1
        assert complaint in capsys.readouterr().out


BAD_FILES = {
    "shape.npy": np.zeros((20, 5)),
    "nan.npy": np.full((20, 64), np.nan),
    "empty.npy": np.zeros((0, 64)),
    "typo.yaml": "table_bit: 4",
    "steps.yaml": "S: 5",
    "passes.yaml": "E: 5",
    "node.json": '{"LUTMU_hls_9": {"S": 1}}',
    "fold.json": '{"LUTMU_hls_0": {"S": 4}}',
    "pe.json": '{"MVAU_hls_0": {"PE": 47}}',
}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.onnx --data DATA", "no model file at missing.onnx"),
        ("cut.onnx --data DATA", "cut.onnx is cut off"),
        ("sfd", "Did you mean 'sfc'"),
        ("MODEL", "Give --data"),
        ("MODEL --data nowhere", "no data at nowhere"),
        ("MODEL --data shape.npy", "shape.npy has samples of shape (5,)"),
        ("MODEL --data nan.npy", "NaN"),
        ("MODEL --data empty.npy", "no samples"),
        ("MODEL --data DATA --config typo.yaml", "Did you mean 'table_bits'"),
        ("MODEL --data DATA --layers MVAU_9", "no layer named 'MVAU_9'"),
        ("MODEL --data DATA --config steps.yaml", "S = 5 does not divide"),
        ("MODEL --data DATA --config passes.yaml", "E = 5 does not divide"),
        ("MODEL --data DATA --folding node.json", "'LUTMU_hls_9' matches no node"),
        ("MODEL --data DATA --folding fold.json", "S = 4 does not divide its 6 codebooks"),
        ("MODEL --data DATA --folding pe.json", "folding of MVAU_hls_0 does not divide"),
    ],
)
def test_bad_input_gets_one_message_and_spares_earlier_results(
    built, mlp, digits, tmp_path, monkeypatch, capsys, arguments, message
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cut.onnx").write_bytes(mlp.read_bytes()[:3000])
    for name, content in BAD_FILES.items():
        np.save(name, content) if name.endswith("npy") else (tmp_path / name).write_text(content)
    out = shutil.copytree(built, tmp_path / "out")
    words = [{"MODEL": mlp, "DATA": digits}.get(word, word) for word in arguments.split()]

    assert lutmu("build", *words, "--out", out) == 2
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error
    assert contents(built).items() <= contents(out).items()


def test_an_unknown_flag_is_status_2(capsys):
    with pytest.raises(SystemExit, match="2"):
        lutmu("build", "sfc", "--prnue")
    assert "--prnue" in capsys.readouterr().err


def test_a_folder_of_the_users_is_not_replaced(mlp, digits, tmp_path, capsys):
    (tmp_path / "hardware").mkdir()
    (tmp_path / ".lock").touch()  # as a build that failed leaves it
    assert lutmu("build", mlp, "--data", digits, "--out", tmp_path) == 2
    assert "not from a LUT-MU build" in capsys.readouterr().err


def test_the_sfc_flow_on_the_embedded_digits(tmp_path):
    assert lutmu("build", "sfc", "--out", tmp_path, "--base-epochs", 5, "--epochs", 0) == 0
    report = report_of(tmp_path)
    assert [layer["codebooks"] for layer in report["layers"]] == [98, 32, 16, 16]
    assert [layer["outputs"] for layer in report["layers"]] == [128, 64, 64, 10]
    assert report["hardware"]["lutmu"]["cycles"] == 8
    assert report["accuracy"]["lutmu"] > 0.8
