"""Two classes, of which one is to be detected: the ROC curve, and the threshold for a rate."""

from typing import Any

import numpy as np

from finn_lutmu.config import LutmuConfig
from finn_lutmu.data.samples import Dataset
from finn_lutmu.util.errors import LutmuError, suggest

_CURVE_RATES = np.r_[0, np.geomspace(1e-4, 0.01, 21), np.linspace(0.015, 1, 100)]


def positive_class(data: Dataset, config: LutmuConfig) -> int:
    """As stated, or else the second of two numbers, or the rarer of two names."""
    names, labels = data.names.classes or ("0", "1"), data.train.labels
    if (stated := config.positive_class) is not None:
        if stated not in names:
            raise LutmuError(f"{data.name} has no class '{stated}'. {suggest(stated, names)}")
        return names.index(stated)
    return int(labels is None or names[1].isdigit() or bool(labels.mean() <= 0.5))


def margins(scores: np.ndarray, positive: int) -> np.ndarray:
    """Above zero for the positive class, from one score or two for each sample."""
    scores = scores.astype(np.float64)
    return (scores[:, 1] - scores[:, 0] if scores.shape[1] > 1 else scores[:, 0]) * (
        2 * positive - 1
    )


def allowed_alarms(data: Dataset, config: LutmuConfig, classes: int) -> int:
    """In validation. A new negative passes the highest k of n with a chance of k / (n + 1)."""
    rate, labels = config.max_false_positive_rate or 0, data.validation.labels
    if labels is None or classes != 2:
        raise LutmuError("max_false_positive_rate is for two classes, with labels. Drop it.")
    negatives = int((labels != positive_class(data, config)).sum())
    if rate * (negatives + 1) < 1:
        raise LutmuError(
            f"the {negatives:,} negative samples in the validation split of {data.name} show no "
            f"rate below {1 / (negatives + 1):.2g}. Allow more false positives, or give a larger "
            "split named val."
        )
    return min(int(rate * (negatives + 1)), negatives) - 1


def threshold_shift(scores: np.ndarray, data: Dataset, config: LutmuConfig) -> np.ndarray:
    """What to add to each output, with these scores in validation, to keep the stated rate."""
    positive = positive_class(data, config)
    values, allowed = margins(scores, positive), allowed_alarms(data, config, 2)
    highest = np.sort(values[data.validation.labels != positive])[-1 - allowed]
    gap = max(min(np.diff(np.unique(values)), default=1) / 2, 1e-5 * np.abs(values).max())
    return (
        (highest + gap) * (1 - 2 * positive) * (np.arange(scores.shape[1]) == scores.shape[1] - 1)
    )


def measures(scores: np.ndarray, labels: np.ndarray, positive: int) -> dict[str, Any] | None:
    """The AUC, the rates at the scores' own threshold, and the curve. None with one class only."""
    values, is_positive = margins(scores, positive), labels == positive
    hits, others = np.sort(values[is_positive]), np.sort(values[~is_positive])
    if not (len(hits) and len(others)):
        return None
    ranks = sum(np.searchsorted(others, hits, side).mean() for side in ("left", "right"))
    thresholds = np.unique(np.quantile(others, 1 - _CURVE_RATES, method="higher"))[::-1]
    rates = (1 - np.searchsorted(own, thresholds, "right") / len(own) for own in (others, hits))
    return {
        "auc": float(ranks / 2 / len(others)),
        "detection_rate": float(np.mean(hits > 0)),
        "false_positive_rate": float(np.mean(others > 0)),
        "roc": [[0, 0], *np.column_stack(list(rates)).round(5).tolist(), [1, 1]],
    }
