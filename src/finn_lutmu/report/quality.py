"""How well the built network does on the test split, beside the model that it came from."""

from typing import Any

import numpy as np

from finn_lutmu.config import LutmuConfig
from finn_lutmu.data.samples import Dataset, Samples
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.layers import is_grown
from finn_lutmu.tasks import detection, metrics
from finn_lutmu.tasks.grading import Grader, by_output, is_relative, is_vector, output_errors
from finn_lutmu.tasks.held_out import is_held_out
from finn_lutmu.tasks.outputs import accuracy, classes_of, predict_scores

UNMEASURED: dict[str, Any] = {
    "task": None,
    "accuracy": {"base": None, "lutmu": None},
    "balanced_accuracy": None,
    "worst_class": None,
    "unbalanced": None,
    "agreement": None,
    "output_error": None,
    "output_errors": None,
    "target_error": None,
    "regression": None,
    "detection": None,
    "drop": None,
    "data": None,
}
_MOST_NAMED_COLUMNS = 8  # an output with more values is reported as a whole
_GRID = 32


def is_unbalanced(data: Dataset) -> bool:
    labels = (part.y for part in (data.validation, data.test))
    return any(metrics.is_unbalanced(y) for y in labels if y is not None)


def worst_class(predicted: np.ndarray, labels: np.ndarray, data: Dataset) -> dict[str, Any]:
    recalls, names = metrics.recalls(predicted, labels), data.names.classes
    worst = min(recalls, key=recalls.__getitem__)
    name = names[worst] if worst < len(names) else str(worst)
    return {"class": worst, "name": name, "accuracy": recalls[worst]}


def by_target(
    outputs: list[np.ndarray], answers: np.ndarray, data: Dataset
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Predictions and targets by name. A few columns are kept apart, as units may differ."""
    targets = by_output(answers, [values.shape[1] for values in outputs])
    names, count = data.names.targets, answers.shape[1]
    if len(names) == count or count <= _MOST_NAMED_COLUMNS:
        outputs = np.hsplit(np.hstack(outputs[: len(targets)]), count)
        targets = np.hsplit(answers, count)
    if len(names) != len(targets):
        kind = "target" if len(targets) == count else "output"
        names = tuple(f"{kind} {n + 1}" for n in range(len(targets)))
        names = names if len(names) > 1 else ("the targets",)
    return dict(zip(names, zip(outputs, targets, strict=False), strict=True))


def _scatter(predicted: np.ndarray, targets: np.ndarray) -> dict[str, Any]:
    """The samples in each cell of a grid, and not themselves, as a report is handed on."""
    low, high = np.quantile(targets, [0.001, 0.999])
    step = float(f"{(high - low) / _GRID or 1:.1g}")
    cells = np.stack([targets.ravel(), predicted.ravel()], axis=1).clip(low, high) / step
    cells, counts = np.unique(cells.round().astype(int), axis=0, return_counts=True)
    return {"step": step, "cells": np.column_stack([cells, counts]).tolist()}


def _of_classes(
    classes: dict[str, np.ndarray], labels: np.ndarray, data: Dataset
) -> dict[str, Any]:
    return {
        "accuracy": {key: accuracy(some, labels) for key, some in classes.items()},
        "balanced_accuracy": {k: metrics.balanced_accuracy(c, labels) for k, c in classes.items()},
        "worst_class": {key: worst_class(some, labels, data) for key, some in classes.items()},
        "unbalanced": is_unbalanced(data),
    }


def _of_values(
    outputs: dict[str, list[np.ndarray]], answers: np.ndarray, data: Dataset
) -> dict[str, Any]:
    targets = by_output(answers, [values.shape[1] for values in outputs["base"]])
    pairs = {key: by_target(values, answers, data) for key, values in outputs.items()}
    return {
        "target_error": {k: float(np.mean(output_errors(v, targets))) for k, v in outputs.items()},
        "regression": [
            {"name": name, "scatter": _scatter(*ours) if place < _MOST_NAMED_COLUMNS else None}
            | {key: metrics.regression(*pairs[key][name])._asdict() for key in pairs}
            for place, (name, ours) in enumerate(pairs["lutmu"].items())
        ],
    }


def _drop(grader: Grader, ours: list[np.ndarray]) -> dict[str, Any]:
    base, unit = grader.reference_score, "points"
    if grader.task == "values":
        unit = "percent of RMSE" if is_relative(grader.metric, base) else "percent of deviation"
    value = grader.drop(base, float(np.mean(grader.scores(ours))))
    return {"value": value, "metric": grader.metric, "unit": unit}


def _of_two_classes(
    outputs: dict[str, list[np.ndarray]], labels: np.ndarray, data: Dataset, config: LutmuConfig
) -> dict[str, Any] | None:
    positive = detection.positive_class(data, config)
    found = {key: detection.measures(own[0], labels, positive) for key, own in outputs.items()}
    name = data.names.classes[positive] if data.names.classes else str(positive)
    stated = {"class": positive, "name": name, "set_for": config.max_false_positive_rate}
    return found["lutmu"] and stated | found


def _without_base(entry: Any) -> Any:
    if isinstance(entry, list):
        return list(map(_without_base, entry))
    is_pair = isinstance(entry, dict) and "base" in entry
    return entry | {"base": None} if is_pair else entry


def measure(
    source: BatchGraph, network: BatchGraph, data: Dataset, config: LutmuConfig | None = None
) -> dict[str, Any]:
    """The report's entries on quality. docs/report.md describes each."""
    config = config or LutmuConfig()
    grader = Grader(source, data.test, data.task, balanced=is_unbalanced(data))
    base, ours = grader.reference_outputs, grader.run(network)
    if config.max_false_positive_rate is not None:  # the base is judged at the same rate
        base[0] = base[0] + detection.threshold_shift(
            predict_scores(source, data.validation), data, config
        )
    outputs, answers = {"base": base, "lutmu": ours}, grader.samples.answers()
    entries = {**UNMEASURED, "task": data.task, "drop": _drop(grader, ours)}
    entries["data"] = {
        "name": data.name,
        "train": len(data.train),
        "validation": len(data.validation),
        "test": len(grader.samples),
        "validation_held_out": is_held_out(data, "validation"),
        "test_held_out": is_held_out(data, "test"),
    }
    classes = {key: classes_of(values[0]) for key, values in outputs.items()}
    # Without labels, a vector of values may as well be one of class scores.
    may_be_scores = answers is None and is_vector(network, network.output) and base[0].shape[1] > 1
    if data.task == "classes" or may_be_scores:
        entries["agreement"] = float(np.mean(classes["base"] == classes["lutmu"]))
    if answers is not None and data.task == "classes":
        entries |= _of_classes(classes, answers, data)
        if base[0].shape[1] <= 2:
            entries["detection"] = _of_two_classes(outputs, answers, data, config)
    elif answers is not None:
        entries |= _of_values(outputs, answers, data)
    if is_grown(network.model):  # its base is only other trees
        return {k: _without_base(v) for k, v in entries.items()} | {"drop": None, "agreement": None}
    first = int(data.task == "classes")  # class scores have no scale to compare on
    if by_value := output_errors(ours[first:], base[first:]):
        entries["output_errors"] = [*[None] * first, *by_value]
        entries["output_error"] = float(np.mean(by_value))
    return entries


def points_lost(report: dict[str, Any]) -> float | None:
    """What the build loses on the test split, in the units of `max_accuracy_drop`."""
    return report["drop"]["value"] if report.get("drop") else None


def measured_in_words(outputs: list[np.ndarray], samples: Samples, data: Dataset) -> str:
    """How good these outputs are on these samples of the data, such as "accuracy 97.40% on 10,000
    samples; ...".

    Args:
        outputs: for each of the model's outputs, a (samples, values) array.
    """
    count = f"on {len(samples):,} samples"
    if (answers := samples.answers()) is None:
        return f"no labels, so no accuracy or error {count}"
    if data.task == "classes":
        classes = classes_of(outputs[0])
        worst = worst_class(classes, answers, data)
        is_ranked = outputs[0].shape[1] <= 2 and len(np.unique(outputs[0])) > 2
        found = is_ranked and detection.measures(outputs[0], answers, 1)
        return (
            f"accuracy {accuracy(classes, answers):.2%} {count}; balanced "
            f"{metrics.balanced_accuracy(classes, answers):.2%}, "
            f"worst class {worst['accuracy']:.2%} ({worst['name']})"
            + (f"; AUC {found['auc']:.4f}" if found else "")
        )
    errors = output_errors(outputs, by_output(answers, [values.shape[1] for values in outputs]))
    pairs = by_target(outputs, answers, data)
    lines = (f"{name}: {metrics.regression(*pair)}" for name, pair in pairs.items())
    relative = ", ".join(f"{error:.3f}" for error in errors)
    return f"{'; '.join(lines)}; output error {relative} against the targets {count}"
