"""timm's ResNet-18 and -50 on ImageNet, each with the paper's LUT-MUs and without any."""

import math
import shlex
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from benchmarks.commands import TINY, build, lutmu, report_of
from benchmarks.options import Measured, Options, Row
from finn_lutmu.accelerator.manifest import require_manifest
from finn_lutmu.checks.synth import CELLS

_FLAGS = "--pretrained --data {imagenet} --backend rtl --config {out}/resnets.yaml"
_SIMULATED, _COUNTED = "ResNet-18 in Verilator", "ResNet-18 in Yosys"
_CASES = {
    "ResNet-18, exact": f"resnet18 {_FLAGS} --exact",
    "ResNet-18, paper's form": f"resnet18 {_FLAGS}",
    "ResNet-50, paper's form": f"resnet50 {_FLAGS} --preset paper --schedule joint --epochs 20 "
    "--loss distillation --learning-rate 0.02",
    "ResNet-50, shorter codebooks": f"resnet50 {_FLAGS}",
    _SIMULATED: "{out}/ResNet18papersform/lutmu_trainable.onnx --data {imagenet} --epochs 0",
    _COUNTED: f"resnet18 {_FLAGS} --epochs 0",
}


def row_of(case: str, report: dict[str, Any]) -> Row:
    """Cells are the estimates for the whole design in RTL."""
    accuracy, hardware = report["accuracy"]["lutmu"], report["hardware"]
    error = math.sqrt(accuracy * (1 - accuracy) / report["data"]["test"])
    return {
        "design": case,
        "accuracy": f"{100 * accuracy:.2f}",
        "standard_error": f"{100 * error:.1f}",
        **{
            key: hardware["whole_lutmu"][key]
            for key in ("frames_per_second", "lut", "bram18", "dsp")
        },
    }


def _total(parts: list[Row], cells: Iterable[str] = ("lut", "bram18", "dsp")) -> Row:
    return {cell: sum(part[cell] for part in parts) for cell in cells}


def _replaced(report: dict[str, Any], design: str) -> list[Row]:
    """The estimates of the layers that have tables, with the windows that feed them."""
    estimates = report["hardware"][design]["layers"]
    return [estimates[layer["name"]] for layer in report["layers"] if layer["replaced"]]


def layers_row(case: str, report: dict[str, Any]) -> Row:
    """The replaced layers together, as LUT-MUs and exact, at one frame rate."""
    exact = _total(_replaced(report, "whole_exact"))
    return {
        "layers": case,
        **_total(_replaced(report, "whole_lutmu")),
        **{f"exact {cell}": count for cell, count in exact.items()},
    }


def counted_rows(folder: Path) -> Iterator[Row]:
    """Yosys's cells beside the estimate, for the whole design and for the replaced layers."""
    report = lutmu("synth", folder)
    nodes = {layer["node"] for layer in report["layers"] if layer["replaced"]}
    stages = require_manifest(folder / "accelerator")["stages"]
    counts = report["accelerator"]["stages"]
    for name, parts in {
        "whole design, estimate": [report["hardware"]["whole_lutmu"]],
        "whole design, Yosys": [report["accelerator"]],
        "replaced layers, estimate": _replaced(report, "whole_lutmu"),
        "replaced layers, Yosys": [counts[one["name"]] for one in stages if one["node"] in nodes],
    }.items():
        yield {"ResNet-18": name, **_total(parts, CELLS)}


def rows(options: Options) -> Iterator[Measured]:
    options.out.mkdir(parents=True, exist_ok=True)
    # A network is quantised once, for both its forms.
    (options.out / "resnets.yaml").write_text("checkpoint_dir: resnets\n")
    cases = {"tiny": TINY} if options.tiny else _CASES
    for case in filter(options.wants, cases):
        folder = build(case, cases[case], options)
        if case == _SIMULATED:
            lutmu("verify", folder, f"--samples 1 --data {shlex.quote(str(options.imagenet))}")
        elif case == _COUNTED:
            yield from (("resnet18_cells", row) for row in counted_rows(folder))
        else:
            report = report_of(folder)
            if _replaced(report, "whole_lutmu"):
                yield "resnet_layers", layers_row(case, report)
            yield "resnets", row_of(case, report)
