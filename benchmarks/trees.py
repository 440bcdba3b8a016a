"""Grown trees on two tables, beside scikit-learn's boosting and two peers, on the same splits."""

import subprocess
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from sklearn import ensemble
from sklearn.metrics import roc_auc_score

import finn_lutmu
from benchmarks.commands import build, lutmu
from benchmarks.options import Measured, Options
from finn_lutmu.data.read import read_data
from finn_lutmu.data.samples import prepare
from finn_lutmu.eda.yosys import synthesise

TABLES = {"California": ("california.csv", "MedHouseVal"), "MAGIC": ("magic.csv", "label")}
BUDGETS = 80, 125, 250, 500, 1000, 2500
PEERS = {"xgboost": "quantised XGBoost", "hgq": "HGQ2"}
SPLITS = "train", "validation", "test"


class _Table:
    def __init__(self, name: str, options: Options) -> None:
        file, self.target = TABLES[name]
        self.name, self.path = name, options.path("tables") / file
        stored = read_data(self.path, [self.target])
        data, self.has_classes = (
            prepare(stored, stored.train.x.shape[1:], 1),
            bool(stored.names.classes),
        )
        self.x = {split: getattr(data, split).inputs() for split in SPLITS}
        self.y = {split: getattr(data, split).answers().ravel() for split in SPLITS}

    def row(self, design: str, scores: np.ndarray, *cells: object) -> Measured:
        scores, y = scores.ravel(), self.y["test"]
        figure = roc_auc_score(y, scores) if self.has_classes else np.mean((scores - y) ** 2) ** 0.5
        row = {"design": f"{self.name}, {design}", "RMSE_or_AUC": f"{figure:.4f}"}
        return "trees", row | dict(zip(("lut", "ff", "latency"), cells or [""] * 3, strict=True))

    def scikit_learn(self) -> Measured:
        """It cuts a validation split of its own, so it is given ours to train on."""
        kind = "Classifier" if self.has_classes else "Regressor"
        model = getattr(ensemble, f"HistGradientBoosting{kind}")(random_state=0)
        model.fit(*(np.concatenate([v["train"], v["validation"]]) for v in (self.x, self.y)))
        scores = model.decision_function if self.has_classes else model.predict
        return self.row("scikit-learn", scores(self.x["test"]))

    def ours(self, budget: int, options: Options) -> Measured:
        flags = f"trees --data {{tables}}/{self.path.name} --target-column {self.target}"
        folder = build(f"{self.name}{budget}", f"{flags} --max-lut {budget}", options)
        cells = lutmu("synth", folder)["accelerator"]
        latency = lutmu("verify", folder)["accelerator"]["latency_cycles"]
        scores = finn_lutmu.load(folder).predict(self.x["test"])
        return self.row(f"--max-lut {budget}", scores, cells["lut"], cells["ff"], latency)

    def peer(self, peer: str, options: Options) -> Iterator[Measured]:
        folder, y = options.out / f"{self.name}_{peer}", self.y["train"]
        mean, deviation = (0, 1) if self.has_classes else (y.mean(), y.std())
        if not any(folder.glob("*/result.npz")):
            folder.mkdir(parents=True, exist_ok=True)
            arrays = {f"x_{split}": x for split, x in self.x.items()}
            arrays |= {f"y_{split}": (y - mean) / deviation for split, y in self.y.items()}
            np.savez(splits := folder / "splits.npz", has_classes=self.has_classes, **arrays)
            script = Path(__file__).with_name("peers.py")
            subprocess.run([options.path("peers"), "-P", script, peer, splits, folder], check=True)
        for result in sorted(
            folder.glob("*/result.npz"), key=lambda p: int(p.parent.name.split()[0])
        ):
            (cells,), found = synthesise(result.parent, ["peer"]), np.load(result)
            design, scores = (
                f"{PEERS[peer]}, {result.parent.name}",
                found["scores"] * deviation + mean,
            )
            yield self.row(design, scores, cells.lut, cells.ff, int(found["latency"]))


def rows(options: Options) -> Iterator[Measured]:
    for name in TABLES:
        table = _Table(name, options)
        if options.wants(f"{name}, scikit-learn"):
            yield table.scikit_learn()
        for budget in BUDGETS[: 1 if options.tiny else None]:
            if options.wants(f"{name}, --max-lut {budget}"):
                yield table.ours(budget, options)
        for peer, shown in PEERS.items():
            if options.wants(f"{name}, {shown}") and not options.tiny:
                yield from table.peer(peer, options)
