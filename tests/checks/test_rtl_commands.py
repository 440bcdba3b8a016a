"""`lutmu verify` and `lutmu synth` on a build with the RTL back end."""

import json
import re
import shutil

import pytest

from tests.accelerator.builds import lookup_build, lutmu

pytestmark = pytest.mark.slow


@pytest.fixture
def moved(mlp, digits, tmp_path):
    return shutil.copytree(lookup_build(mlp, digits), tmp_path / "moved é")


def layers_of(folder):
    return json.loads((folder / "report/lutmu.json").read_text())["layers"]


def test_verify_measures_each_unit_and_the_whole_design(moved, capsys):
    assert lutmu("verify", moved) == 0
    _, *units, whole = capsys.readouterr().out.splitlines()
    intervals = [int(re.search(r"II (\d+), latency \d+", line)[1]) for line in units]
    assert intervals == [layer["S"] * layer["E"] for layer in layers_of(moved)]
    assert whole.startswith("ok   the whole design")
    estimate = json.loads((moved / "report/lutmu.json").read_text())["hardware"]["lutmu"]["cycles"]
    assert f" {estimate} cycles a frame" in whole


def test_verify_catches_a_corrupted_table_and_unclean_sources(moved, capsys):
    project = moved / "hardware/LUTMU_rtl_3"
    core = project / "LUTMU_rtl_3_core.sv"
    text, count = re.subn(
        r"(CONTENTS\({?\d+'h)(\w+)", lambda m: m[1] + m[2][::-1], core.read_text()
    )
    assert count
    core.write_text(text)
    assert lutmu("verify", moved, "--layers", "MVAU_3") == 1
    assert "outputs differ" in capsys.readouterr().out

    codes = project / "lutmu_codes.sv"
    codes.write_text(codes.read_text().replace("endmodule", "wire spare; endmodule"))
    assert lutmu("verify", moved, "--layers", "MVAU_3") == 1
    assert "spare" in capsys.readouterr().out


def test_synth_adds_cell_counts_near_the_estimate_and_a_clock_rate_to_the_report(moved, capsys):
    assert lutmu("synth", moved, "--layers", "MVAU_3", "--timing") == 0
    *others, layer = layers_of(moved)
    cells = layer["synthesis"]
    assert not any("synthesis" in other for other in others)
    assert (cells["source"], cells["dsp"]) == ("Yosys", 0)
    assert cells["bram18"] == layer["resources"]["bram18"]
    assert cells["lut"] == pytest.approx(layer["resources"]["lut"], rel=0.3)
    assert cells["carry4"] > 0
    assert cells["ff"] > 0 < cells["logic_depth"]
    said = capsys.readouterr().out
    assert re.search(rf"MVAU_3 +{cells['lut']:,} +{cells['ff']:,}", said)
    timing = layers_of(moved)[-1]["timing"]
    path = timing["critical_path"]
    assert 1000 / (path["logic_ns"] + path["routing_ns"]) == pytest.approx(timing["mhz"], rel=0.05)
    assert timing["mhz"] >= timing["built_for_mhz"]
    assert "ECP5 LFE5U-85F, speed grade 8. That is not the target's family" in said


def test_synth_fails_on_broken_sources_and_keeps_the_report(moved, capsys):
    before = layers_of(moved)
    (moved / "hardware/LUTMU_rtl_0/lutmu_rom.sv").write_text("module")
    assert lutmu("synth", moved) == 1
    assert "FAIL MVAU_0 as LUTMU_rtl_0: Yosys" in capsys.readouterr().out
    assert layers_of(moved) == before


def test_synth_refuses_hls_and_a_damaged_report(built, moved, capsys):
    assert lutmu("synth", built) == 2
    assert "Build with --backend rtl" in capsys.readouterr().err
    (moved / "report/lutmu.json").write_text("[]")
    assert lutmu("synth", moved) == 2
    assert "lutmu.json is missing or damaged" in capsys.readouterr().err
