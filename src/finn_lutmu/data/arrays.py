"""Data as it is stored, before it is fitted to a model."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from finn_lutmu.data.split_names import SPLITS
from finn_lutmu.util.errors import LutmuError
from finn_lutmu.util.progress import say

_CHECK_ELEMENTS = 2**24  # at a time, so that a memory-mapped file is never held whole


class MissingTarget(LutmuError):
    """A table lacks a column that was named as a target."""


def plain(name: str) -> str:
    """A column's name as it is compared: case, spacing and Unicode's forms do not count."""
    return " ".join(unicodedata.normalize("NFKC", name).lstrip("#").split()).casefold()


class Split(NamedTuple):
    x: Any  # an array, or ImageFiles
    y: np.ndarray | None = None  # class numbers, if the stored labels can be read as such
    targets: np.ndarray | None = None  # the stored labels as they are, if they are numbers
    name: str = ""  # where it came from, for messages

    @property
    def is_labelled(self) -> bool:
        return self.y is not None or self.targets is not None


class Names(NamedTuple):
    """What the data calls things. Each is empty where the data does not say."""

    classes: tuple[str, ...] = ()  # labels of text, sorted and spelled as stored; `y` indexes them
    features: tuple[str, ...] = ()  # a table's input columns, in the order that the model takes
    targets: tuple[str, ...] = ()  # its target columns
    categories: dict[str, list[str]] | None = None  # by text column, whose values index them


class Reading(NamedTuple):
    """What is wanted of a table. `read_data` describes each."""

    targets: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()
    as_it_is: bool = False


@dataclass(frozen=True)
class StoredData:
    """Only what the user gave. Nothing here is cut from the training split."""

    name: str
    train: Split | None  # evaluation needs only a test split
    test: Split | None  # the held-out split, whatever it is called
    validation: Split | None = None  # only if there are two held-out splits
    names: Names = field(default_factory=Names)

    def changed(self, change: Callable[[Split], Split], **names: Any) -> "StoredData":
        train, test, validation = (
            s and change(s) for s in (self.train, self.test, self.validation)
        )
        return StoredData(self.name, train, test, validation, self.names._replace(**names))

    @classmethod
    def of(cls, name: str, splits: dict[str, Split], names: Names | None = None) -> "StoredData":
        """From splits by `split_named`, whose labels may still be text."""
        splits, names = _numbered(splits, names or Names())
        train = splits.get("train")
        held_out = [splits[key] for key in SPLITS[1:] if key in splits]
        # Competitions publish their test split without its labels.
        usable = [split for split in held_out if split.is_labelled]
        if not (usable or (train and train.is_labelled)):
            usable = held_out
        test = usable.pop() if usable else None
        validation = usable.pop(0) if train and usable else None
        for split in held_out:
            if split is not test and split is not validation:
                reason = "another takes its place" if split.is_labelled else "it has no labels"
                say(f"{split.name} is not used: {reason}.")
        return cls(name, train, test, validation, names)


def _numbered(splits: dict[str, Split], names: Names) -> tuple[dict[str, Split], Names]:
    """Labels of text become places in one sorted list, which serves all splits."""
    labels = {key: split.targets for key, split in splits.items() if split.targets is not None}
    if all(y.dtype.kind != "U" for y in labels.values()):
        return splits, names
    texts = {key: y.astype(str).ravel().tolist() for key, y in labels.items()}
    # Labels that differ only in ways that nobody can see are one.
    seen = {
        label: " ".join(unicodedata.normalize("NFC", label).split())
        for label in set().union(*texts.values())
    }
    classes, splits = sorted(set(seen.values())), dict(splits)
    are_numbers = all(re.fullmatch("0|[1-9][0-9]{0,8}", label) for label in classes)
    numbers = {label: int(label) if are_numbers else n for n, label in enumerate(classes)}
    for key, own in texts.items():
        y = np.array([numbers[seen[label]] for label in own])
        splits[key] = splits[key]._replace(y=y, targets=y if are_numbers else None)
    return splits, names if are_numbers else names._replace(classes=tuple(classes))


def checked_split(x: np.ndarray, y: np.ndarray | None, where: str, has_gaps: bool = False) -> Split:
    """Refuse what no model can take, and read labels as class numbers where they can be."""
    if x.dtype.kind not in "biuf":
        raise LutmuError(f"{where} holds {x.dtype} values. Store real numbers.")
    if x.ndim == 0 or x.size == 0:
        raise LutmuError(f"{where} holds no samples. Store at least one, along the first axis.")
    if not has_gaps:
        _check_finite(x, where, "sample")
    if y is None:
        return Split(x, name=where)
    if y.ndim == 0 or len(y) != len(x):
        count = len(y) if y.ndim else 1
        raise LutmuError(f"{where} has {len(x)} samples but {count} labels. Give one each.")
    if y.dtype.kind in "OSU" and y.size == len(y):
        text = np.char.decode(y, errors="replace") if y.dtype.kind == "S" else y.astype(str)
        return Split(x, None, text, where)
    if y.dtype.kind not in "biuf" or not y.size:
        raise LutmuError(f"{where} has {y.dtype} labels. Give numbers, or one name a sample.")
    _check_finite(y, where, "the label of sample")
    return Split(x, _class_numbers(y.reshape(len(y), -1)), y, where)


def _check_finite(values: np.ndarray, where: str, what: str) -> None:
    step = max(1, _CHECK_ELEMENTS // (values.size // len(values)))
    for start in range(0, len(values) if values.dtype.kind == "f" else 0, step):
        bad = np.argwhere(~np.isfinite(values[start : start + step]))
        if len(bad):
            raise LutmuError(
                f"{where} has NaN or infinity in {what} {start + bad[0][0]}. "
                "Remove or fix such samples."
            )


def _class_numbers(y: np.ndarray) -> np.ndarray | None:
    if y.shape[1] > 1:
        one_hot = np.count_nonzero(y) == len(y) and (y.max(axis=1) == 1).all()
        return y.argmax(axis=1) if one_hot else None
    y = y[:, 0].astype(np.float64)
    if set(np.unique(y)) == {-1, 1}:  # the usual form for one-output classifiers
        return (y > 0).astype(np.int64)
    return y.astype(np.int64) if (y >= 0).all() and (y == np.round(y)).all() else None
