import contextlib
import csv
import io
import json
import shlex
import shutil

import pytest

from finn_lutmu import LutmuConfig, LutmuError
from finn_lutmu.cli import main
from finn_lutmu.exploration import explore
from finn_lutmu.exploration.bench import Bench
from finn_lutmu.exploration.sensitivity import Survey

HELD = "epochs: 1\ntable_bits: 4\noverrides: {MVAU_3: {keep_exact: true}, MVAU_2: {tree_depth: 3}}"


def rows_of(folder, name="front.csv"):
    with (folder / name).open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def search(tmp_path_factory, mlp, digits):
    """Runs the command, and returns its status and what it printed."""
    config = tmp_path_factory.mktemp("config") / "held.yaml"
    config.write_text(HELD)

    def run(out, *more):
        words = mlp, "--data", digits, "--config", config, "--out", out, "--trials", 2
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            status = main(["explore", *map(str, (*words, "--max-accuracy-drop", "8%", *more))])
        return status, printed.getvalue()

    return run


@pytest.fixture(scope="module")
def explored(tmp_path_factory, search):
    out = tmp_path_factory.mktemp("explore") / "my search"
    status, printed = search(out)
    assert status == 0
    return out, printed


@pytest.fixture
def copied(explored, tmp_path):
    return shutil.copytree(explored[0], tmp_path / "out")


def test_the_pick_is_the_cheapest_trial_that_passed_and_its_build_agrees(explored):
    exact, *rows, built = rows_of(explored[0])
    passed = [row for row in rows if row["stage"] == "tuned" and float(row["drop_points"]) <= 8]
    pick = min(passed, key=lambda row: int(row["area"]))
    assert {**built, "stage": "tuned", "on_front": "True"} == pick
    assert float(exact["validation"]) - float(built["validation"]) <= 0.08
    assert int(built["area"]) < int(exact["area"])
    assert (explored[0] / "front.png").read_bytes().startswith(b"\x89PNG")


def test_the_printed_command_repeats_the_build(explored, tmp_path):
    out, printed = explored
    assert main([*shlex.split(printed.splitlines()[-1])[1:], "--out", str(tmp_path)]) == 0
    first, again = (
        json.loads((folder / "report/lutmu.json").read_text())
        for folder in (out / "build", tmp_path)
    )
    for key in ("accuracy", "layers", "hardware"):
        assert first[key] == again[key]
    assert first["training"]["curve"]


def test_stated_options_are_held_and_finer_settings_err_less(explored):
    rows = rows_of(explored[0], "sensitivity.csv")
    assert {row["table_bits"] for row in rows} == {"4"}
    assert {row["layer"] for row in rows} == {"MVAU_0", "MVAU_1", "MVAU_2"}
    assert {row["tree_depth"] for row in rows if row["layer"] == "MVAU_2"} == {"3"}
    by_depth = [row for row in rows if (row["layer"], row["codebook_length"]) == ("MVAU_0", "8")]
    for key in ("error", "damage"):
        values = [float(row[key]) for row in by_depth]
        assert values == sorted(values, reverse=True)
        assert values[0] > 1.5 * values[-1] > 0


def test_an_interrupted_search_goes_on_without_repeating_work(
    explored, copied, search, monkeypatch
):
    stored = sorted((copied / "journal").iterdir())
    measurements = [file for file in stored if "score" in json.loads(file.read_text())["answer"]]
    measurements[0].unlink()
    measurements[1].write_text('{"answ')
    (copied / "front.csv").unlink()
    calls, measure = [], Bench.measure

    def interrupted_once(bench, config):
        calls.append(config)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return measure(bench, config)

    monkeypatch.setattr(Bench, "measure", interrupted_once)
    monkeypatch.delattr(Survey, "measure")
    assert [search(copied)[0], search(copied)[0]] == [130, 0]
    assert len(calls) == 3
    assert rows_of(copied) == rows_of(explored[0])


def test_a_goal_out_of_reach_gets_the_nearest(copied, search):
    status, printed = search(copied, "--max-lut", 50)
    least = min(int(row["lut"]) for row in rows_of(copied))
    assert status == 1
    assert f"needs {least:,} LUT of 50" in printed
    assert not (copied / "pick.yaml").exists()
    assert LutmuConfig.from_file(copied / "nearest.yaml").overrides["MVAU_3"].keep_exact


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--part xc9z999", "size of the part xc9z999 is not known"),
        ("--max-lut -1", "max_lut is -1"),
        ("--max-accuracy-drop nan", "max_accuracy_drop is nan"),
        ("--layers MVAU_7", "no layer named 'MVAU_7'"),
        ("--config steps.yaml", "the search chooses S and E"),
        ("--out .", "front.csv is not from a search"),
    ],
)
def test_bad_input_is_named(search, tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "steps.yaml").write_text("S: 2")
    (tmp_path / "front.csv").write_text("mine")
    assert search("out", *arguments.split())[0] == 2
    assert message in capsys.readouterr().err
    assert (tmp_path / "front.csv").read_text() == "mine"


def test_the_python_call_checks_its_arguments(mlp, digits):
    with pytest.raises(LutmuError, match="Did you mean 'bits'"):
        explore(mlp, LutmuConfig(data=digits), minimise="bit")
