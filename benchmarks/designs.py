"""Whole designs, by the commands that a user runs: build, verify and synth."""

from collections.abc import Iterator
from typing import Any

from benchmarks.commands import RESNET, SFC, TINY, build, lutmu
from benchmarks.options import Measured, Options, Row
from finn_lutmu.unit.resources import Resources

_TFC = "{zoo}/TFC_2W2A.onnx --data {mnist} --input-type UINT8 --target-fps 100000000"
_RIVALS = {
    "width 16": "--width 16",
    "width 24": "--width 24",
    "width 32, 2 bits": "--width 32 --bits 2",
}
_RIVALS_EPOCHS = 70  # the compact preset's in all: 8 + 14 + 30, and two stages of 9
_RATES = 1000, 6565, 57_000, 170_000
_ACTIVITY = "lut_toggles", "ff_toggles", "bram_reads", "dsp_operations"

CASES = {
    "SFC, compact": f"{SFC} --preset compact",
    "SFC, paper's form": f"{SFC} --backend rtl --target-fps 1000000",
    "SFC, exact": f"{SFC} --exact --target-fps 1000000",
    "TFC_2W2A, drop 1": f"{_TFC} --max-accuracy-drop 1",
    "TFC_2W2A, 3,000 LUTs": f"{_TFC} --max-lut 3000",
    "TFC_2W2A, exact": f"{_TFC} --exact",
    **{
        f"ResNet-9, paper's form, {rate:,}": f"{RESNET} --backend rtl --target-fps {rate}"
        for rate in _RATES
    },
    **{
        f"ResNet-9, exact, {name}, {rate:,}": (
            f"resnet9 --data {{cifar}} {flags} --base-epochs {_RIVALS_EPOCHS} --exact "
            f"--input-type UINT8 --target-fps {rate} --config {{out}}/rivals.yaml"
        )
        for name, flags in _RIVALS.items()
        for rate in _RATES
    },
}


def row_of(case: str, report: dict[str, Any]) -> Row:
    """From a build that `lutmu verify` and `lutmu synth` have measured."""
    design, hardware = report["accelerator"], report["hardware"]
    return {
        "design": case,
        "accuracy": f"{100 * report['accuracy']['lutmu']:.2f}",
        "frames_per_second": int(1e6 * hardware["clock_mhz"] / design["cycles_per_frame"]),
        **{key: design[key] for key in ("lut", "ff", "bram18", "dsp")},
        "area": Resources(design["lut"], design["bram18"], design["dsp"]).cost,
        "lut_estimate": hardware["whole_lutmu"]["lut"],
    }


def activity_row(case: str, entry: dict[str, Any]) -> Row:
    """From the report's entry for a design or a layer."""
    counts = entry["activity"]["per_frame"]
    return {"design": case, **{key: round(counts[key]) for key in _ACTIVITY}}


def rows(options: Options) -> Iterator[Measured]:
    options.out.mkdir(parents=True, exist_ok=True)
    # A rival is trained once, for all its frame rates.
    (options.out / "rivals.yaml").write_text("checkpoint_dir: rivals\n")
    cases = {"tiny": TINY} if options.tiny else CASES
    for case in filter(options.wants, cases):
        folder = build(case, cases[case], options)
        lutmu("verify", folder)
        with_activity = case.startswith("SFC")  # the others' netlists take too long to simulate
        report = lutmu("synth", folder, "--activity" * with_activity)
        yield "designs", row_of(case, report)
        if with_activity:
            yield "activity", activity_row(case, report["accelerator"])
