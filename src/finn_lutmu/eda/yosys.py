"""Synthesises a folder of RTL for UltraScale+ with Yosys, and counts the cells."""

import functools
import json
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from finn_lutmu.eda.programs import find_yosys
from finn_lutmu.eda.templates import render
from finn_lutmu.eda.tools import rtl_files, run_tool
from finn_lutmu.util import cache
from finn_lutmu.util.atomic import file_digest, write_texts

_SCRIPT, _ROM_MAP, _CELLS = "synthesis.ys.j2", "lut_rom_map.v", "amd_cells.sv"
_PATH_LENGTH = r"in (\w+) \(length=(\d+)"
# What each kind of cell counts as. Inverters, shift registers and LUT RAM all take LUTs.
_WEIGHTS = {
    "lut": {
        r"LUT\d|LUT6_2|INV|SRL.*|RAM(32|64)X1S": 1,
        r"RAM(32|64)X1D|RAM128X1S": 2,
        r"RAM(32|64)M|RAM128X1D|RAM256X1S": 4,
        r"RAM32M16|RAM64M8|RAM256X1D|RAM512X1S|RAM32X16DR8|RAM64X8SW": 8,
    },
    "ff": {r"FD.*": 1},
    "bram18": {r"RAMB18.*": 1, r"RAMB36.*": 2},
    "uram": {r"URAM.*": 1},
    "dsp": {r"DSP.*": 1},
    "carry4": {"CARRY4": 1, "CARRY8": 2},
}


class Synthesis(NamedTuple):
    lut: int
    ff: int
    bram18: int
    uram: int
    dsp: int
    carry4: int  # carry cells, where a CARRY8 counts as two
    logic_depth: int  # LUTs, wide multiplexers and carry cells on the longest path


def _count(module: dict[str, Any], weights: dict[str, int]) -> int:
    return sum(
        number * weight
        for cell, number in module["num_cells_by_type"].items()
        for pattern, weight in weights.items()
        if re.fullmatch(pattern, cell)
    )


def _odd_chains(cells: list[dict[str, Any]]) -> int:
    """Of these CARRY4s. Where the part has CARRY8s, such a chain leaves half of one unused."""
    pins = [cell["connections"] for cell in cells]
    below = {own["CO"][3]: own["CI"][0] for own in pins}

    def length(carry: int) -> int:
        return 1 + length(below[carry]) if carry in below else 0

    return sum(length(top) % 2 for top in below.keys() - below.values())


@functools.cache
def _version(yosys: tuple[str, ...]) -> str:
    return run_tool([*yosys, "-V"], Path(), name="Yosys")


def run_script(
    project: Path,
    template: str,
    outputs: list[str],
    more: dict[str, str] | None = None,
    **values: Any,
) -> list[str]:
    """Run a script on a copy of the project's sources, and return the texts of these outputs.

    `more` are further sources, by name. The template needs `tops` among the values. The outputs are
    cached, as a large design takes hours, and a run that was stopped should not begin again.
    """
    yosys = find_yosys()
    with tempfile.TemporaryDirectory() as name:
        # PyPI's Yosys runs in a sandbox that sees its working folder. Results are written there.
        scratch = Path(shutil.copytree(project, Path(name) / "project"))
        scratch.chmod(0o700)  # the build may be read-only
        values = {"files": [*rtl_files(scratch), *(more or ())], **values}
        write_texts(scratch, more or {})
        (scratch / "script.ys").write_text(render(__package__, template, **values))
        (scratch / _CELLS).write_text(render(__package__, f"{_CELLS}.j2"))
        shutil.copyfile(Path(__file__).with_name(_ROM_MAP), scratch / _ROM_MAP)
        files = sorted(filter(Path.is_file, scratch.rglob("*")))
        inputs = _version(yosys), {str(f.relative_to(scratch)): file_digest(f) for f in files}
        keys = {scratch / output: cache.key_of(inputs, output) for output in outputs}
        if not all(cache.fetch(key, file) for file, key in keys.items()):
            run_tool([*yosys, "-q", "script.ys"], scratch, name="Yosys")
            for file, key in keys.items():
                cache.store(key, file)
        return [(scratch / output).read_text() for output in outputs]


def synthesise(project: Path, tops: list[str], has_carry8: bool = True) -> list[Synthesis]:
    """Each top module on its own. One run for many saves the seconds that Yosys takes to start."""
    outputs = ["cells.json", "carries.json", "path.txt"]
    *listings, paths = run_script(project, _SCRIPT, outputs, tops=tops)
    modules, carries = (json.loads(listing)["modules"] for listing in listings)
    depths, results = dict(re.findall(_PATH_LENGTH, paths)), []
    for top in tops:
        counts = {key: _count(modules[f"\\{top}"], weights) for key, weights in _WEIGHTS.items()}
        if has_carry8 and top in carries:
            counts["carry4"] += _odd_chains(list(carries[top]["cells"].values()))
        results.append(Synthesis(**counts, logic_depth=int(depths[top])))
    return results
