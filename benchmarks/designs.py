"""Whole designs, by the commands that a user runs: build, verify and synth."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.commands import RESNET, SFC, TFC, TINY, build, lutmu
from benchmarks.options import Measured, Options, Row
from finn_lutmu.accelerator.manifest import require_manifest
from finn_lutmu.build_flows.resnet9 import NARROW_BASE_EPOCHS
from finn_lutmu.checks.synth import CELLS
from finn_lutmu.design.cost import Cost

# The narrow base is trained once for all its designs.
_NARROW = "resnet9 --data {cifar} --config {out}/narrow.yaml --input-type UINT8 --exact"
_NARROW += f" --base-epochs {NARROW_BASE_EPOCHS}"
_RESNETS = {
    (170_000, "compact"): f"{RESNET} --preset compact",
    (170_000, "exact, width 16"): f"{_NARROW} --width 16",
    (57_000, "compact"): f"{RESNET} --preset compact",
    (6565, "small"): f"{RESNET} --preset small",
    (6565, "exact, width 16"): f"{_NARROW} --width 16",
    (6565, "paper's form"): f"{RESNET} --backend rtl",
    (1000, "small"): f"{RESNET} --preset small",
}
_TOO_LARGE_TO_SIMULATE = "ResNet-9 at 170,000: exact"
_ACTIVITY = "lut_toggles", "ff_toggles", "bram_reads", "dsp_operations"

CASES = {
    "SFC, compact": f"{SFC} --preset compact",
    "SFC, paper's form": f"{SFC} --backend rtl --target-fps 1000000",
    "SFC, exact": f"{SFC} --exact --target-fps 1000000",
    "TFC_2W2A, drop 1": f"{TFC} --max-accuracy-drop 1",
    "TFC_2W2A, 3,000 LUTs": f"{TFC} --max-lut 3000",
    "TFC_2W2A, exact": f"{TFC} --exact",
    **{
        f"ResNet-9 at {rate:,}: {name}": f"{flags} --target-fps {rate}"
        for (rate, name), flags in _RESNETS.items()
    },
}


def _area(cells: dict[str, int]) -> int:
    return Cost.of(cells).area


def row_of(case: str, report: dict[str, Any]) -> Row:
    """From a build that `lutmu synth` has counted. Unless verified, its timing is estimated."""
    design, hardware = report["accelerator"], report["hardware"]
    cycles = design["cycles_per_frame"] or hardware["lutmu"]["cycles"]
    return {
        "design": case,
        "accuracy": f"{100 * report['accuracy']['lutmu']:.2f}",
        "frames_per_second": int(1e6 * hardware["clock_mhz"] / cycles),
        **{key: design[key] for key in CELLS},
        "area": _area(design),
        "latency": design["latency_cycles"] or hardware["whole_lutmu"]["latency"],
    }


def _layers_row(case: str, report: dict[str, Any], folder: Path) -> Row:
    """The area of each matrix layer, with the windows and converters that feed it."""
    manifest = require_manifest(folder / "accelerator")
    by_node = Counter[str]()
    for stage in manifest["stages"]:
        by_node[stage["node"]] += _area(report["accelerator"]["stages"][stage["name"]])
    areas = {str(n): by_node.pop(layer["node"]) for n, layer in enumerate(report["layers"], 1)}
    return {"design": case, **areas, "rest": by_node.total()}


def activity_row(case: str, entry: dict[str, Any]) -> Row:
    """From the report's entry for a design or a layer."""
    counts = entry["activity"]["per_frame"]
    return {"design": case, **{key: round(counts[key]) for key in _ACTIVITY}}


def rows(options: Options) -> Iterator[Measured]:
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "narrow.yaml").write_text("checkpoint_dir: rivals\n")
    cases = {"tiny": TINY} if options.tiny else CASES
    for case in filter(options.wants, cases):
        folder = build(case, cases[case], options)
        if not case.startswith(_TOO_LARGE_TO_SIMULATE):
            lutmu("verify", folder)
        with_activity = case.startswith("SFC")  # the others' netlists take too long to simulate
        report = lutmu("synth", folder, "--activity" * with_activity)
        yield "designs", row_of(case, report)
        if case.startswith("ResNet-9"):
            yield "resnet9_layers", _layers_row(case, report, folder)
        if with_activity:
            yield "activity", activity_row(case, report["accelerator"])
