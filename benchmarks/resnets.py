"""ResNet-18 and -50 at the paper's width, each beside an exact one that had as many epochs."""

from collections.abc import Iterator

from benchmarks.commands import TINY, build, report_of
from benchmarks.options import Measured, Options

_FLAGS = "--data {cifar} --image-size 32 --pretrained --base-batch-size 256 --backend hls"
_TUNING = "--batch-size 128 --learning-rate 0.02 --exact-learning-rate 0.003"
_EPOCHS = {18: (3, 12), 50: (2, 7)}  # of the base, and of fine-tuning


def _cases() -> Iterator[tuple[str, str]]:
    for depth, (base, tuning) in _EPOCHS.items():
        name, flow = f"ResNet-{depth}", f"resnet{depth} {_FLAGS}"
        yield f"{name}, paper's form", f"{flow} --base-epochs {base} --epochs {tuning} {_TUNING}"
        yield f"{name}, exact", f"{flow} --base-epochs {base + tuning} --exact"


def rows(options: Options) -> Iterator[Measured]:
    cases = {"tiny": TINY} if options.tiny else dict(_cases())
    for case in filter(options.wants, cases):
        report = report_of(build(case, cases[case], options))
        estimate = report["hardware"]["whole_lutmu"]
        figures = {key: estimate[key] for key in ("frames_per_second", "lut", "bram18", "dsp")}
        accuracy = f"{100 * report['accuracy']['lutmu']:.2f}"
        yield "resnets", {"design": case, "accuracy": accuracy, **figures}
