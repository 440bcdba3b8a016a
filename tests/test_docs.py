import importlib
import inspect
import json
import re
import shlex
import subprocess
from pathlib import Path

import pytest

from finn_lutmu import LayerConfig, LutmuConfig, finn_compat
from finn_lutmu.cli import main

ROOT = Path(__file__).parents[1]
PUBLIC = ["", ".steps", ".transformations", ".exploration"]
PUBLIC += [f".exploration.{name}" for name in ("studies", "sweeps", "plots", "tables")]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.slow
def test_the_tutorial_runs_and_shows_what_it_says(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MAKEFLAGS", "OPT_FAST=-O0 OPT_GLOBAL=-O0")  # for Verilator's own build
    text, names = (ROOT / "docs/tutorial.md").read_text(), {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            with finn_compat.silenced():
                exec(code, names)
        elif code.startswith("lutmu"):
            assert main(shlex.split(code)[1:]) == 0
        else:
            subprocess.run(code, shell=True, check=True)
    said = capfd.readouterr().out
    assert "ok   the whole design" in said
    assert "PASS: " in said
    trees, own = (json.loads(Path(f"{d}/report/lutmu.json").read_text()) for d in ("small", "own"))
    right = (names["scores"][:, 0] > 0) == names["test"].target
    assert right.mean() == trees["accuracy"]["lutmu"] > 0.9
    assert own["accuracy"]["lutmu"] > 0.9
    assert own["hardware"]["whole_lutmu"]["lut"] < own["hardware"]["whole_exact"]["lut"]


@pytest.mark.parametrize("module", PUBLIC)
def test_every_public_name_is_listed_and_describes_its_arguments(module):
    module = importlib.import_module(f"finn_lutmu{module}")
    listed = set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text()))
    assert set(module.__all__) <= listed
    for name in module.__all__:
        value = getattr(module, name)
        has_own = inspect.isfunction(value) or "__init__" in vars(value)
        if has_own and not name.startswith("step_"):  # their module describes theirs
            described = set(re.findall(r"\w+", value.__doc__))
            assert set(inspect.signature(value).parameters) <= described, name


def test_every_option_is_on_its_page():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs/configuration.md").read_text()))
    assert {*LutmuConfig.model_fields, *LayerConfig.model_fields} <= listed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
