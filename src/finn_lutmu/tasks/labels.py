"""Ties the labels that data stores to a classifier's outputs."""

import math
from dataclasses import dataclass, replace

import numpy as np

from finn_lutmu.data.arrays import plain
from finn_lutmu.data.samples import Dataset, Samples
from finn_lutmu.util.errors import LutmuError, some_of

ADVICE = "Give the label of each output, in order, with --class-names."
_CLEAR_ODDS = 2.0  # as a logarithm, beyond what the number of possible orders explains


def stored_labels(samples: Samples) -> np.ndarray | None:
    """One number for each stored sample, or None if it has no label or several values."""
    targets = samples.stored_targets
    return targets.ravel() if targets is not None and targets[0].size == 1 else samples.y


def with_label_names(data: Dataset, classes: int) -> Dataset:
    """The data with its labels as text in `names.classes`, and each `y` a place among those."""
    parts = data.train, data.validation, data.test
    if any(part.stored_targets is not None and stored_labels(part) is None for part in parts):
        raise LutmuError(
            f"{data.name} has label rows that are not one-hot. Give one label for each sample, or "
            "--task values."
        )
    stored = [labels for labels in map(stored_labels, parts) if labels is not None]
    found, names = np.unique(np.concatenate(stored or [np.empty(0)])), data.names.classes
    if not names:
        names = tuple(np.format_float_positional(label + 0.0, trim="-") for label in found)
    elif len(names) > classes:  # an empty folder may stand for a class, or be a stray one
        names = tuple(names[place] for place in found)
    else:
        found = np.arange(len(names))
    if len(names) > classes:
        raise LutmuError(
            f"{data.name} has {len(names):,} different labels ({some_of(names)}), and the model "
            f"has {classes} classes. Correct the labels or, if they are targets, give "
            "--task values."
        )

    def numbered(samples: Samples) -> Samples:
        labels = stored_labels(samples)
        y = None if labels is None else np.searchsorted(found, labels)
        return replace(samples, y=y, stored_targets=None)

    return replace(data.changed(numbered), names=data.names._replace(classes=names))


def _as_compared(label: str) -> str | float:
    try:
        return float(label) if math.isfinite(float(label)) else plain(label)
    except ValueError:
        return plain(label)


def _as_numbers(labels: tuple[str, ...], classes: int, first: int = 0) -> list[int] | None:
    """The outputs, if the labels are their numbers when counted from `first`."""
    numbers = {str(first + output): output for output in range(classes)}
    return [numbers[label] for label in labels] if numbers.keys() >= set(labels) else None


def _by_name(labels: tuple[str, ...], names: tuple[str, ...]) -> list[int | None]:
    exact = {name: output for output, name in enumerate(names)}
    alike = {_as_compared(name): output for output, name in enumerate(names)}
    return [exact.get(label, alike.get(_as_compared(label))) for label in labels]


@dataclass(frozen=True)
class LabelOrder:
    """Which output each label stands for."""

    labels: tuple[str, ...]
    classes: int
    expected: list[int] | None  # the output of each label, unless the model shows otherwise
    names: tuple[str, ...] | None = None  # if the order is settled; empty for plain numbers

    @classmethod
    def usual(cls, labels: tuple[str, ...], classes: int) -> "LabelOrder":
        """Numbers from 0 or 1 are the outputs' own, and other labels go in sorted order."""
        numbers = _as_numbers(labels, classes) or _as_numbers(labels, classes, first=1)
        in_turn = list(range(classes)) if len(labels) == classes else None
        return cls(labels, classes, numbers or in_turn)

    @classmethod
    def known(cls, data: Dataset, classes: int, names: tuple[str, ...]) -> "LabelOrder | None":
        """By the outputs' names or, failing those, their numbers. None if no label is either."""
        labels = data.names.classes
        places, numbers = _by_name(labels, names), _as_numbers(labels, classes)
        outputs = [place for place in places if place is not None]
        if len(outputs) == len(labels):
            return cls(labels, classes, outputs, names)
        if numbers and (not outputs or len(labels) == classes):
            return cls(labels, classes, numbers, names)
        if not outputs:
            return None
        raise LutmuError(
            f"{data.name} has the label '{labels[places.index(None)]}', and the model's classes "
            f"are {some_of(names)}. Correct it. Or else: {ADVICE}"
        )

    def _counts(self, y: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        counts = np.zeros((len(self.labels), self.classes))
        np.add.at(counts, (y, predicted), 1)
        return counts

    def shown_by(self, y: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """The output of each label: as expected, unless these predictions clearly differ."""
        if self.names is not None:
            return np.array(self.expected)
        counts, rows = self._counts(y, predicted), np.arange(len(self.labels))
        weights = counts.copy()
        if self.expected:  # each label that moves must gain more samples than chance would give
            weights[rows, self.expected] += math.log2(self.classes)
        if len(set(best := weights.argmax(axis=1))) < len(rows):
            from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

            best = linear_sum_assignment(weights, maximize=True)[1]
        if self.expected is None:
            return best
        moved = best != self.expected
        hits = np.array([counts[rows, order][moved].sum() for order in (best, self.expected)])
        # A sign test on the samples that either order gets right.
        log_odds = sum(count * math.log(2 * count / hits.sum()) for count in hits if count)
        is_clear = log_odds > math.log(math.perm(self.classes, moved.sum())) + _CLEAR_ODDS
        return best if is_clear else np.array(self.expected)

    def applied(self, data: Dataset, y: np.ndarray, predicted: np.ndarray) -> Dataset:
        """The data with each `y` the number of an output, and the outputs' names."""
        outputs = self.shown_by(y, predicted)
        if self.expected is None:
            counts = self._counts(y, predicted)
            hits = counts[np.arange(len(outputs)), outputs]
            for row in np.flatnonzero(hits < counts.max(axis=1).clip(min=1)):
                raise LutmuError(
                    f"{data.name} has {len(outputs)} labels and the model {self.classes} classes, "
                    f"and its predictions do not show which is '{self.labels[row]}'. {ADVICE}"
                )
        names = self.names
        if names is None and _as_numbers(self.labels, self.classes) != outputs.tolist():
            by_output = dict(zip(outputs.tolist(), self.labels, strict=True))
            names = tuple(by_output.get(n, f"output {n}") for n in range(self.classes))
        data = data.changed(lambda s: s if s.y is None else replace(s, y=outputs[s.y]))
        return replace(data, names=data.names._replace(classes=names or ()))
