import json

import pytest
from finn.builder import build_dataflow_config as configs

from finn_lutmu import LutmuConfig, LutmuError, add_lutmu_steps
from finn_lutmu.building.builder import run_builder
from finn_lutmu.cli import main
from finn_lutmu.report.limits import limit_lines, misses
from finn_lutmu.training.loop import Trainer


def build(mlp, digits, out, flags):
    return main(["build", str(mlp), "--data", str(digits), "--out", str(out), *flags.split()])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--max-lut 50000 --target-fps 1e9", "more than one a clock cycle"),
        ("--target-fps 1e9", "Ask for at most 100,000,000 frames/s"),
        ("--max-lut 5 --target-fps 1e8", "even with the smallest layers, the design needs"),
        ("--max-lut 100 --no-shrink", "LUT of 100. Lower the frame rate"),
    ],
)
def test_a_limit_out_of_reach_stops_the_build_before_training(
    mlp, digits, tmp_path, capsys, monkeypatch, flags, cause
):
    monkeypatch.delattr(Trainer, "run")
    assert build(mlp, digits, tmp_path, flags) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.slow
def test_an_exact_design_over_its_budget_fails_and_a_goal_goes_on_from_it(
    mlp, digits, tmp_path, capsys
):
    assert build(mlp, digits, tmp_path, "--exact --max-lut 10") == 1
    assert "A limit is NOT met. The design needs " in capsys.readouterr().out
    assert (tmp_path / "accelerator").is_dir()
    trainable = tmp_path / "lutmu_trainable.onnx"
    assert build(trainable, digits, tmp_path, "--max-lut 500000 --epochs 0") == 0
    report = json.loads((tmp_path / "report/lutmu.json").read_text())
    assert any(stage["layers"] for stage in report["goal"]["stages"])


@pytest.mark.slow
def test_in_a_finn_build_a_budget_in_hls_holds_for_finns_estimate(mlp, digits, tmp_path):
    def finns_luts(out, **options):
        cfg = configs.DataflowBuildConfig(
            output_dir=str(out),
            steps=configs.estimate_only_dataflow_steps,
            fpga_part="xczu7ev-ffvc1156-2-e",
            synth_clk_period_ns=10,
            target_fps=1_000_000,
            generate_outputs=[configs.DataflowOutputType.ESTIMATE_REPORTS],
        )
        config = LutmuConfig(data=digits, backend="hls", epochs=0, input_type="UINT8", **options)
        run_builder(mlp, add_lutmu_steps(cfg, config))
        return json.loads((out / "report/estimate_layer_resources.json").read_text())["total"][
            "LUT"
        ]

    luts = finns_luts(tmp_path, max_lut=1500)
    goal = json.loads((tmp_path / "report/lutmu.json").read_text())["goal"]
    assert goal["stages"][goal["pick"]]["lut"] == round(luts) <= 1500
    with pytest.raises(LutmuError, match="LUT of 10"):
        finns_luts(tmp_path, max_lut=10, shrink=False)


@pytest.mark.parametrize(("required", "missed"), [([], 0), (["part"], 1), (["fps", "part"], 2)])
def test_the_rate_and_the_part_are_limits_only_where_they_are_stated(required, missed):
    design = {"lut": 488_540, "bram18": 0, "dsp": 0, "frames_per_second": 900, "bottleneck": "a"}
    hardware = {"backend": "hls", "part": "xc7z020clg400-1", "target_fps": 1000}
    report = {"hardware": hardware | {"lutmu": design, "mvau": design}}
    report["config"] = {"require": required}
    said = " ".join(limit_lines(report))
    assert "is too large: it needs 488,540 LUT of the part's 53,200" in said
    assert "reaches 900 of 1,000 frames/s" in said
    assert len(misses(report)) == said.count("NOT met") == missed
