import json
import re

import pytest

from finn_lutmu.cli import main
from finn_lutmu.report.storage import read_report
from finn_lutmu.report.terminal import render_report
from finn_lutmu.util.build_folder import BuildFolder

pytestmark = pytest.mark.slow  # they read a whole build


def test_exact_layers_with_one_reason_share_a_line(built):
    report = read_report(BuildFolder(built))
    for layer, reason in zip(report["layers"], ("kept", "narrow", "kept"), strict=False):
        layer.update(replaced=False, reason=reason)
    lines = [line for line in render_report(report).splitlines() if "stays exact" in line]
    assert lines == [
        "MVAU_0 stays exact: kept (also MVAU_2)",
        "MVAU_1 stays exact: narrow",
    ]


@pytest.mark.parametrize(
    ("exact", "sentence"),
    [
        ({"lut": 2512}, "takes 2.00 times the area. The LUT-MU design takes 2 more BRAM18."),
        ({"lut": 1100}, "is no smaller: the exact design, which --exact builds, takes 0.88 times"),
        ({"lut": 900, "dsp": 50}, "takes 1.99 times the area. The LUT-MU design takes 100 more"),
        ({"lut": 900, "frames_per_second": 10}, "reaches only 10 frames/s"),
    ],
)
def test_designs_are_compared_by_area(built, exact, sentence):
    report = read_report(BuildFolder(built))
    report["hardware"]["backend"] = "rtl"
    report["hardware"]["whole_lutmu"].update(lut=1000, bram18=2, dsp=0, carry4=0)
    report["hardware"]["whole_exact"].update({"bram18": 0, "dsp": 0, "carry4": 0, **exact})
    assert sentence in render_report(report)


def test_a_build_in_hls_is_priced_as_finn_prices_it(built):
    finns = json.loads((built / "report/estimate_layer_resources.json").read_text())["total"]
    row = re.search(r"LUT, estimate +([\d,]+)", render_report(read_report(BuildFolder(built))))
    assert row[1] == f"{round(finns['LUT']):,}"


def test_the_summary_says_what_is_left_to_the_host(built):
    report = read_report(BuildFolder(built))
    text, after = render_report(report), [n for n in report["host_nodes"] if n["place"] == "after"]
    assert "not built into the hardware: feed it data divided by 255" in text
    assert [(node["op_type"], node["in_finn_design"]) for node in after] == [
        ("ElementwiseMul", True)
    ]
    assert after[0]["source"] not in text
    report["hardware"]["backend"] = "rtl"
    assert f"though FINN's own design has them: {after[0]['source']}." in render_report(report)


def test_the_exact_column_is_what_an_exact_build_reports(built, mlp, digits, tmp_path):
    assert main(["build", str(mlp), "--data", str(digits), "--out", str(tmp_path), "--exact"]) == 0
    ours, exact = read_report(BuildFolder(built)), read_report(BuildFolder(tmp_path))
    assert exact["hardware"]["whole_lutmu"] == ours["hardware"]["whole_exact"]
    assert exact["accuracy"]["lutmu"] == ours["accuracy"]["base"]
    layers = exact["hardware"]["whole_lutmu"]["layers"]
    assert all(layers[layer["name"]]["lut"] > 0 for layer in exact["layers"])
    assert "LUT-MU" not in render_report(exact)
