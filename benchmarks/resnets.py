"""ResNet-18 and -50 at the paper's width, each beside an exact one that had as many epochs."""

from collections.abc import Iterator

from benchmarks.commands import TINY, build, report_of
from benchmarks.options import Measured, Options

_FLAGS = "--data {cifar} --image-size 32 --pretrained --base-batch-size 256 --backend hls"
_TUNING = "--batch-size 128 --learning-rate 0.02 --exact-learning-rate 0.003"
# The flow, and the epochs of its base and of fine-tuning.
_RUNS = {
    "ResNet-18": ("resnet18", 3, 12),
    "ResNet-18 for twice as long": ("resnet18", 6, 24),
    "ResNet-50": ("resnet50", 2, 7),
}


def _cases() -> dict[str, str]:
    cases = {}
    for name, (flow, base, tuning) in _RUNS.items():
        start = f"{flow} {_FLAGS} --base-epochs"
        cases[f"{name}, paper's form"] = f"{start} {base} --epochs {tuning} {_TUNING}"
        cases[f"{name}, exact"] = f"{start} {base + tuning} --exact"
    paper = cases["ResNet-18, paper's form"]
    return cases | {"ResNet-18, codebooks of 4": paper + " --config {out}/short_codebooks.yaml"}


def rows(options: Options) -> Iterator[Measured]:
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "short_codebooks.yaml").write_text("codebook_length: 4\n")
    cases = {"tiny": TINY} if options.tiny else _cases()
    for case in filter(options.wants, cases):
        report = report_of(build(case, cases[case], options))
        estimate = report["hardware"]["whole_lutmu"]
        figures = {key: estimate[key] for key in ("frames_per_second", "lut", "bram18", "dsp")}
        accuracy = f"{100 * report['accuracy']['lutmu']:.2f}"
        yield "resnets", {"design": case, "accuracy": accuracy, **figures}
