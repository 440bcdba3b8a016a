"""A denoiser for 1080p and a classifier of heartbeats, each at one sample a clock."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks import denoiser
from benchmarks.commands import ECG, TINY, build, lutmu, report_of
from benchmarks.options import Measured, Options, Row
from finn_lutmu.accelerator.manifest import require_manifest
from finn_lutmu.design.cost import Cost

_CLOCK_HZ, _TRAIN_IMAGES, _TEST_IMAGES = 10**8, 4000, 1000
_ON_CROPS = f"--data {{out}}/noisy.npz --input-type UINT8 --target-fps {_CLOCK_HZ // 1024}"
# The channels, the epochs in Brevitas, and the flags.
_DENOISERS = {
    "denoiser, tables": (8, 6, "--backend rtl --epochs 6"),
    "denoiser, exact": (8, 12, "--exact"),
}
_SIGNALS = {
    "ECG, tables": f"{ECG} --backend rtl --epochs 4",
    "ECG, drop 1": f"{ECG} --max-accuracy-drop 1 --epochs 4 --trials 1",
    "ECG, exact": f"{ECG} --exact",
}


def _row(case: str, quality: str, folder: Path) -> Row:
    """Cycles are Verilator's, and cells Yosys's."""
    lutmu("verify", folder)
    design = lutmu("synth", folder)["accelerator"]
    (port,) = require_manifest(folder / "accelerator")["inputs"]
    cells = {key: design[key] for key in ("lut", "ff", "bram18", "dsp")}
    return {
        "design": case,
        "quality": quality,
        "samples": math.prod(port["shape"][:-1]),
        "cycles": design["cycles_per_frame"],
        **cells,
        "area": Cost.of(cells).area,
    }


def _psnr(report: dict[str, Any]) -> str:
    return f"{-20 * math.log10(report['regression'][0]['lutmu']['rmse']):.2f} dB"


def _denoiser_row(case: str, options: Options) -> Row:
    channels, epochs, flags = _DENOISERS[case]
    data, source = options.out / "noisy.npz", f"denoiser_{channels}_{epochs}.onnx"
    if not data.is_file():
        denoiser.write_data(options.path("cifar"), data, _TRAIN_IMAGES, _TEST_IMAGES)
    if not (options.out / source).is_file():
        denoiser.train(data, options.out / source, channels, epochs)
    crops = build(f"{case} on crops", f"{{out}}/{source} {_ON_CROPS} {flags}", options)
    trained = f"{{out}}/{crops.name}/lutmu_trainable.onnx"
    video = build(case, f"{trained} --frame-size 1080x1920", options)
    return _row(case, _psnr(report_of(crops)), video)


def rows(options: Options) -> Iterator[Measured]:
    options.out.mkdir(parents=True, exist_ok=True)
    signals = {"tiny": TINY} if options.tiny else _SIGNALS
    for case in filter(options.wants, signals):
        folder = build(case, signals[case], options)
        yield "streams", _row(case, f"{100 * report_of(folder)['accuracy']['lutmu']:.2f} %", folder)
    for case in filter(options.wants, () if options.tiny else _DENOISERS):
        yield "streams", _denoiser_row(case, options)
