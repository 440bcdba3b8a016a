"""Data as it is stored, before it is fitted to a model."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from finn_lutmu.util.errors import LutmuError

_CHECK_ELEMENTS = 2**24  # at a time, so that a memory-mapped file is never held whole


class Split(NamedTuple):
    x: Any  # an array, or ImageFiles
    y: np.ndarray | None = None


@dataclass(frozen=True)
class StoredData:
    name: str
    train: Split | None  # evaluation needs only a test split
    test: Split | None


def checked_split(x: np.ndarray, y: np.ndarray | None, where: str) -> Split:
    """Refuse what no model can take, and bring labels to a vector of class numbers."""
    if x.dtype.kind not in "biuf":
        raise LutmuError(f"{where} holds {x.dtype} values. Store real numbers.")
    if x.ndim == 0 or x.size == 0:
        raise LutmuError(f"{where} holds no samples. Store at least one, along the first axis.")
    if x.dtype.kind == "f":
        step = max(1, _CHECK_ELEMENTS // (x.size // len(x)))
        for start in range(0, len(x), step):
            bad = np.argwhere(~np.isfinite(x[start : start + step]))
            if len(bad):
                raise LutmuError(
                    f"{where} has NaN or infinity in sample {start + bad[0][0]}. "
                    "Remove or mend such samples."
                )
    return Split(x, None if y is None else _class_numbers(y, len(x), where))


def _class_numbers(y: np.ndarray, samples: int, where: str) -> np.ndarray:
    if y.ndim == 0 or len(y) != samples:
        count = len(y) if y.ndim else 1
        raise LutmuError(f"{where} has {samples} samples but {count} labels. Give one each.")
    if y.dtype.kind not in "biuf":
        raise LutmuError(f"{where} has {y.dtype} labels. Number the classes from 0.")
    y = y.reshape(samples, -1)
    if y.shape[1] > 1:
        if not (np.count_nonzero(y) == samples and (y.max(axis=1) == 1).all()):
            raise LutmuError(f"{where} has label rows that are not one-hot. Give class numbers.")
        return y.argmax(axis=1)
    y = y.astype(np.float64)
    if set(np.unique(y)) == {-1, 1}:  # the usual form for one-output classifiers
        return (y[:, 0] > 0).astype(np.int64)
    if not (np.isfinite(y).all() and (y >= 0).all() and (y == np.round(y)).all()):
        raise LutmuError(f"{where} has labels that are no class numbers. Use 0, 1, 2 and so on.")
    return y[:, 0].astype(np.int64)
