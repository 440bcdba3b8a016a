"""What a goal finds, beside the default build and beside a search with no tables."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import nn

from benchmarks.commands import ECG, TFC, build, report_of
from benchmarks.options import Measured, Options, Row
from finn_lutmu.data.read import read_data
from finn_lutmu.design.cost import Cost

_CNN_SAMPLES, _CNN_EPOCHS, _BATCH = 20_000, 2, 64
_NETWORKS = {
    "perceptron": f"{TFC} --epochs 4",
    "CNN": "{out}/cnn.onnx --data {out}/cnn.npz --quantise 4 --input-type UINT8 --input-std 255 "
    "--target-fps 100000 --epochs 3",
    "ECG": f"{ECG} --epochs 4",
}
_TINY = "{zoo} --data {mnist} --target-fps 2000 --epochs 0"
_DROP = "--max-accuracy-drop 1 --trials 2"


def _train_cnn(mnist: Path, folder: Path) -> None:
    """Two convolutions in float, with a third of MNIST to train them on."""
    stored = read_data(mnist)
    x, y = (np.array(part[:_CNN_SAMPLES]) for part in (stored.train.x, stored.train.y))
    np.savez(folder / "cnn.npz", x_train=x, y_train=y, x_test=stored.test.x, y_test=stored.test.y)
    torch.manual_seed(0)
    layers = [
        layer
        for inputs, outputs in ((1, 16), (16, 32))
        for layer in (nn.Conv2d(inputs, outputs, 3), nn.ReLU(), nn.MaxPool2d(2))
    ]
    network = nn.Sequential(*layers, nn.Flatten(), nn.Linear(32 * 5 * 5, 10))
    images, labels = torch.tensor(x).view(-1, 1, 28, 28) / 255, torch.tensor(y).long()
    optimiser = torch.optim.Adam(network.parameters(), 0.003)
    for rows in (rows for _ in range(_CNN_EPOCHS) for rows in torch.randperm(len(x)).split(_BATCH)):
        optimiser.zero_grad()
        nn.functional.cross_entropy(network(images[rows]), labels[rows]).backward()
        optimiser.step()
    torch.onnx.export(network.eval(), images[:1], folder / "cnn.onnx", dynamo=False)


def _row(case: str, flags: str, options: Options) -> Row:
    """The area is the build's estimate."""
    report = report_of(build(case, f"{flags} --backend rtl --config {{out}}/goals.yaml", options))
    return {
        "design": case,
        "accuracy": f"{100 * report['accuracy']['lutmu']:.2f}",
        "area": Cost.of(report["hardware"]["whole_lutmu"]).area,
        "LUT-MUs": sum(layer["replaced"] for layer in report["layers"]),
    }


def rows(options: Options) -> Iterator[Measured]:
    options.out.mkdir(parents=True, exist_ok=True)
    # A search holds the runs of the one with no tables, so they are trained once.
    (options.out / "goals.yaml").write_text("checkpoint_dir: goals\n")
    networks = {"tiny": _TINY} if options.tiny else _NETWORKS
    for name in filter(options.wants, networks):
        if name == "CNN" and not (options.out / "cnn.onnx").is_file():
            _train_cnn(options.path("mnist"), options.out)
        yield "goals", (default := _row(f"{name}, default", networks[name], options))
        goals = {"that area": f"--max-area {default['area']}"}
        if not options.tiny:
            goals |= {"drop 1": _DROP, "drop 1, no tables": f"{_DROP} --layers none"}
        for goal, flags in goals.items():
            yield "goals", _row(f"{name}, {goal}", f"{networks[name]} {flags}", options)
