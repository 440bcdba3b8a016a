"""What programs were written against. Add to released_surface.json, and never take from it."""

import importlib
import inspect
import json
from pathlib import Path

import pytest

from finn_lutmu.cli import main

RELEASED = json.loads(Path(__file__).with_name("released_surface.json").read_text())


@pytest.mark.parametrize("module", RELEASED["modules"])
def test_every_name_takes_the_arguments_that_it_took(module):
    for name, arguments in RELEASED["modules"][module].items():
        value, released = getattr(importlib.import_module(module), name), arguments.split()
        if not released:
            continue
        now = inspect.signature(value).parameters
        assert set(released) <= now.keys(), name
        by_place = [key for key in now if now[key].kind != inspect.Parameter.KEYWORD_ONLY]
        kept = [key for key in released if key in by_place]
        assert by_place[: len(kept)] == kept, name
        assert all(now[key].default is not inspect.Parameter.empty for key in now.keys() - released)


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_every_flag_is_still_offered(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    offered = capsys.readouterr().out.replace(",", " ").split()
    assert set(RELEASED["commands"][command].split()) <= set(offered)
