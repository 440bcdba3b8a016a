"""The trained networks that come with the package."""

import json
from importlib import resources

import pytest

from finn_lutmu.build_flows.shipped import SHIPPED
from finn_lutmu.cli import main
from finn_lutmu.data.embedded import write_embedded_digits
from finn_lutmu.design.cost import Cost


def built(flow, out, *options):
    assert main(["build", flow, "--trained", "--out", str(out), *map(str, options)]) == 0
    return json.loads((out / "report/lutmu.json").read_text())


def test_they_take_at_most_8_mb():
    folder = resources.files("finn_lutmu.build_flows")
    files = [folder / f"trained_{name}.zip" for name in set(SHIPPED.values())]
    assert sum(len(file.read_bytes()) for file in files) <= 8e6


@pytest.mark.slow
def test_sfc_reads_digits_with_no_training(tmp_path):
    write_embedded_digits(digits := tmp_path / "digits.npz")
    report = built("sfc", tmp_path, "--data", digits)
    assert min(report["accuracy"].values()) > 0.95
    assert report["hardware"]["lutmu"]["cycles"] == 8
    assert not list(tmp_path.glob("checkpoints/*.pt"))


@pytest.mark.slow
def test_compact_sfc_is_the_whole_design_that_was_trained(tmp_path):
    write_embedded_digits(digits := tmp_path / "digits.npz")
    report = built("sfc", tmp_path, "--preset", "compact", "--data", digits)
    design = report["hardware"]["whole_lutmu"]
    assert report["accuracy"]["lutmu"] > 0.97
    assert (design["cycles"], design["bram18"], design["dsp"]) == (1, 0, 0)
    assert design["lut"] <= 4000
    assert report["input"]["type"] == "UINT8"
    assert (tmp_path / "accelerator/lutmu_accelerator.v").is_file()


@pytest.mark.slow
def test_resnet9_needs_no_data_and_then_claims_no_accuracy(tmp_path):
    report = built("resnet9", tmp_path)
    assert report["accuracy"] == {"base": None, "lutmu": None}
    codebooks = [layer["codebooks"] for layer in report["layers"]]
    assert codebooks == [None, 72, 144, 144, 144, 288, 288, 288, None]
    assert report["hardware"]["lutmu"]["cycles"] <= 200e6 / 6565


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "rate", "area"), [("compact", 170_000, 80_000), ("small", 6565, 20_000)]
)
def test_a_cut_resnet9_keeps_its_budget_with_no_goal(preset, rate, area, tmp_path):
    report = built("resnet9", tmp_path, "--preset", preset)
    design = report["hardware"]["whole_lutmu"]
    assert design["frames_per_second"] >= rate
    assert Cost.of(design).area <= area
    assert len(report["training"]["curve"]) == 50


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("resnet18", "--trained is for 'sfc', 'sfc --pre"),
        ("resnet9 --preset paper", "not for 'resnet9 --preset paper'"),
        ("resnet9 --width 8", "--width does not apply"),
    ],
)
def test_what_was_not_trained_is_refused(arguments, message, tmp_path, capsys):
    assert main(["build", *arguments.split(), "--trained", "--out", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err
