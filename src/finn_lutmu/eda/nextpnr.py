"""Places and routes a module on a Lattice ECP5, for its clock rate and its critical path.

No open tool does that for AMD's parts. The ECP5 is slower, and has LUTs of four inputs, so its
figures test our way of placing registers, and say little of the target's clock rate.
"""

import json
import re
import statistics
import tempfile
from pathlib import Path
from typing import Any

from finn_lutmu.eda import yosys
from finn_lutmu.eda.programs import find_nextpnr
from finn_lutmu.eda.templates import render
from finn_lutmu.eda.tools import run_tool

DEVICE = "ECP5 LFE5U-85F, speed grade 8"
_ARGUMENTS = "--85k", "--speed", "8", "--package", "CABGA381", "--timing-allow-fail"
# What a design may use of the device's LUTs, flip-flops, block RAMs and multipliers.
_ROOM = {"LUT4": 66_000, "TRELLIS_FF": 70_000, "DP16KD": 208, "MULT18X18D": 156}
_LUTS_OF = {"LUT4": 1, "CCU2C": 2, "TRELLIS_DPR16X4": 6}
_HARNESS = "lutmu_timed"


class DoesNotFit(Exception):
    """The message names what there is too little of."""


def _harness(project: Path, top: str) -> str:
    text = (project / f"{top}.v").read_text(encoding="utf-8")
    ports = re.findall(r"^\s*(input|output) \[(\d+):0\] (\w+)_TDATA", text, re.M)
    inputs, outputs = (
        [(name, int(high) + 1) for side, high, name in ports if side == wanted]
        for wanted in ("input", "output")
    )
    values = {"name": _HARNESS, "top": top, "inputs": inputs, "outputs": outputs}
    return render(__package__, "harness.sv.j2", **values)


def _check_room(cells: dict[str, int]) -> None:
    used = {**cells, "LUT4": sum(cells.get(kind, 0) * luts for kind, luts in _LUTS_OF.items())}
    used["DP16KD"] = cells.get("DP16KD", 0) + cells.get("PDPW16KD", 0)
    for kind, room in _ROOM.items():
        if used.get(kind, 0) > room:
            raise DoesNotFit(f"it needs {used[kind]:,} {kind}, and an ECP5 has room for {room:,}")


def _signal(cell: str) -> str:
    """Yosys names a cell after a signal that it drives, and then after all that follows."""
    suffix = r"_(?:TRELLIS_|LUT4|CCU2C|PFUMX|L6MUX|DP16KD)|\$"
    return re.split(suffix, cell.removeprefix("timed."))[0] or cell


def _critical_path(report: dict[str, Any]) -> dict[str, Any]:
    clocked = (p["path"] for p in report["critical_paths"] if "<async>" not in (p["from"], p["to"]))
    steps = next(clocked)
    routing = sum(step["delay"] for step in steps if step["type"] == "routing")
    return {
        "from": _signal(steps[0]["from"]["cell"]),
        "to": _signal(steps[-1]["to"]["cell"]),
        "logic_ns": round(sum(step["delay"] for step in steps) - routing, 2),
        "routing_ns": round(routing, 2),
    }


def time_module(project: Path, top: str, clock_mhz: float, seeds: int = 1) -> dict[str, Any]:
    """The median clock rate of so many placements, with that placement's critical path.

    Registers stand at every port, so the paths into and out of the module count too.
    """
    nextpnr, harness = find_nextpnr(), {f"{_HARNESS}.sv": _harness(project, top)}
    outputs = ["design.json", "cells.json"]
    design, cells = yosys.run_script(project, "ecp5.ys.j2", outputs, harness, tops=[_HARNESS])
    _check_room(json.loads(cells)["design"]["num_cells_by_type"])
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        (scratch / "design.json").write_text(design)
        reports = []
        for seed in range(1, seeds + 1):
            files = "--json", "design.json", "--report", "report.json", "--quiet"
            options = "--seed", str(seed), "--freq", str(clock_mhz)
            run_tool([*nextpnr, *_ARGUMENTS, *files, *options], scratch, name="nextpnr")
            reports.append(json.loads((scratch / "report.json").read_text()))
    rates = [round(min(clock["achieved"] for clock in one["fmax"].values()), 1) for one in reports]
    median = statistics.median_low(rates)
    return {
        "mhz": median,
        "built_for_mhz": clock_mhz,
        "mhz_by_seed": rates,
        "critical_path": _critical_path(reports[rates.index(median)]),
        "device": DEVICE,
        "source": "nextpnr",
    }
