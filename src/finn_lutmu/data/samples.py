"""Stored data in the shape and scale that a model takes, split for fitting and testing."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from finn_lutmu.data.arrays import Names, Split, StoredData
from finn_lutmu.data.image_files import ImageFiles
from finn_lutmu.data.images import LazyImages, Resizing, adapted
from finn_lutmu.data.prefetch import decoded_ahead
from finn_lutmu.util.errors import LutmuError
from finn_lutmu.util.progress import warn_once

_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.1, 5000
_MOST_HELD_OUT_FOR_TREES = 50_000  # they are quick to score, and rare classes need many rows
_PROBED, _FEWEST_PROBED = 256, 8  # samples of each split whose ranges are compared
_SUSPECT_RATIO, _WRONG_RATIO = 2.5, 16
_PLAIN = Resizing()
_SPLIT_SEED = 0  # fixed, so that a base model and every build on it hold out the same samples


@dataclass(frozen=True)
class Samples:
    """Some of a stored split's samples. They become floats a batch at a time."""

    x: np.ndarray | LazyImages
    y: np.ndarray | None
    order: np.ndarray
    shape: tuple[int, ...]
    axes: tuple[int, ...]  # the transposition of a stored batch
    divisor: float
    stored_targets: np.ndarray | None = None
    normalisation: tuple[np.ndarray, np.ndarray] | None = None  # a mean and a deviation

    def __len__(self) -> int:
        return len(self.order)

    def __getitem__(self, part: slice) -> "Samples":
        return replace(self, order=self.order[part])

    def shuffled(self) -> "Samples":
        return replace(self, order=np.random.default_rng(_SPLIT_SEED).permutation(self.order))

    def inputs(self, which: slice | np.ndarray = slice(None)) -> np.ndarray:
        return self._scaled(self.x[self.order[which]])

    def input_batches(self, batches: Sequence[slice | np.ndarray]) -> Iterator[np.ndarray]:
        """The `inputs` of each batch. Images that are not in memory are decoded ahead."""
        if isinstance(self.x, LazyImages) and len(batches) > 1:
            return map(self._scaled, decoded_ahead(self.x, [self.order[part] for part in batches]))
        return map(self.inputs, batches)

    def _scaled(self, stored: np.ndarray) -> np.ndarray:
        batch = stored.transpose(self.axes)
        x = batch.astype(np.float32).reshape(-1, *self.shape) / np.float32(self.divisor)
        return (x - self.normalisation[0]) / self.normalisation[1] if self.normalisation else x

    def answers(self, which: slice | np.ndarray = slice(None)) -> np.ndarray | None:
        """Class numbers, or else a row of target values for each sample, or None."""
        if self.y is not None:
            return self.y[self.order[which]]
        if self.stored_targets is None:
            return None
        targets = self.stored_targets[self.order[which]]
        return targets.reshape(len(targets), -1).astype(np.float32)

    @property
    def has_answers(self) -> bool:
        return self.y is not None or self.stored_targets is not None

    @property
    def image_shape(self) -> tuple[int, int, int, int] | None:
        """A sample as (planes, height, width, channels), if it is known to be an image."""
        for shape in map(_without_ones, (self.shape, self.x.shape[1:])):
            if len(shape) == 2:
                return 1, shape[0], shape[1], 1
            if len(shape) == 3:
                first, second, third = shape
                return (first, second, third, 1) if first <= third else (1, first, second, third)
        return None

    @property
    def labels(self) -> np.ndarray | None:
        return None if self.y is None else self.y[self.order]


@dataclass(frozen=True)
class Dataset:
    name: str
    train: Samples  # shuffled, so any slice of it is a fair sample
    validation: Samples  # the user's own, or else held out from the stored training split
    test: Samples
    task: str = "classes"  # or "values"
    names: Names = field(default_factory=Names)
    # False if earlier training of the model may have seen the validation split. Its scores then
    # flatter the model, and must decide nothing. See tasks/held_out.py.
    held_out: bool = True
    # True if the source model is known not to have seen the splits that were cut from `train`.
    unseen_by_source: bool = False

    def is_cut(self, split: str) -> bool:
        """Whether this split was cut from the training samples, and is not the user's own."""
        return getattr(self, split).x is self.train.x

    def changed(self, change: Callable[[Samples], Samples]) -> "Dataset":
        train, validation, test = map(change, (self.train, self.validation, self.test))
        return replace(self, train=train, validation=validation, test=test)


def _without_ones(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _axes_for(stored: tuple[int, ...], wanted: tuple[int, ...], name: str) -> tuple[int, ...]:
    plain = tuple(range(len(stored) + 1))
    if _without_ones(stored) == _without_ones(wanted):
        return plain
    if len(stored) == 3:
        for axes in ((0, 3, 1, 2), (0, 2, 3, 1)):  # NHWC to NCHW, and back
            if tuple(stored[axis - 1] for axis in axes[1:]) == wanted:
                return axes
    flat = min(len(_without_ones(stored)), len(_without_ones(wanted))) == 1
    if flat and math.prod(stored) == math.prod(wanted):
        return plain
    raise LutmuError(
        f"{name} has samples of shape {stored}, and the model takes {wanted}. "
        "Give data of that shape, with the samples along the first axis, or have images resized "
        "with --adapt-images."
    )


def default_divisor(x: np.ndarray | ImageFiles) -> float:
    """What brings pixels to 0..1, for a network that is trained here. See tasks/ for others."""
    if isinstance(x, ImageFiles) or x.dtype == np.uint8:
        return np.iinfo(x.dtype).max if x.dtype.kind == "u" else 1
    return 255 if x.dtype.kind in "iu" and x.min() >= 0 and 127 < x.max() <= 255 else 1


def as_samples(
    split: Split, shape: tuple[int, ...], divisor: float, name: str, resizing: Resizing = _PLAIN
) -> Samples:
    if isinstance(split.x, ImageFiles):
        x = split.x.fitted(shape, name, resizing)
    else:
        x = adapted(split.x, shape, resizing) if resizing.arrays_too else split.x
    axes = _axes_for(x.shape[1:], shape, name)
    return Samples(x, split.y, np.arange(len(x)), shape, axes, divisor, split.targets)


def _check_same_range(train: Samples, other: Samples, split: str, name: str) -> None:
    """One scaling serves all splits, so they must be stored on one scale."""
    same_type = train.x.dtype == other.x.dtype
    is_lazy = isinstance(train.x, LazyImages) or isinstance(other.x, LazyImages)
    if same_type and (is_lazy or min(len(train), len(other)) < _FEWEST_PROBED):
        return
    probes = [
        np.nan_to_num(part.x[part.order[:: math.ceil(len(part) / _PROBED)]].astype(np.float32))
        for part in (train, other)
    ]
    # Quartiles, as the medians of two fair samples lie far apart if the values have two modes.
    peaks = (np.abs(x).reshape(len(x), -1).max(axis=1) for x in probes)
    (_, low), (high, _) = sorted(np.quantile(some, (0.25, 0.75)).tolist() for some in peaks)
    if not low or high < _SUSPECT_RATIO * low:
        return
    first, second = (
        f"{part.x.dtype} from {x.min():.4g} to {x.max():.4g}"
        for part, x in zip((train, other), probes, strict=True)
    )
    found = f"{name} has training samples of {first}, and {split} samples of {second}."
    if high >= _WRONG_RATIO * low:
        raise LutmuError(f"{found} Store all splits on one scale.")
    warn_once(f"{found} Check that both are stored on one scale.")


def check_columns(data: StoredData, shape: tuple[int, ...]) -> None:
    """Refuse a table that has not one input column for each of the model's inputs."""
    columns, wanted = data.names.features, math.prod(shape)
    if columns and len(columns) != wanted:
        shown = columns if len(columns) <= 16 else (*columns[:4], "...", *columns[-4:])
        advice = (
            "Name labels or targets with --target-column, and other columns with --drop-column."
        )
        raise LutmuError(
            f"{data.name} has {len(columns)} input columns ({', '.join(shown)}), and the model "
            f"takes {wanted} values. {advice if len(columns) > wanted else 'Add the missing ones.'}"
        )


def _hold_out(samples: Samples, most: int) -> tuple[Samples, Samples]:
    count = min(most, math.ceil(len(samples) * _HELD_OUT_SHARE))
    return samples[count:], samples[:count]


def divisor_for(data: StoredData, scale: float | None) -> float:
    split = data.train or data.test
    assert split is not None, "readers refuse data without any split"
    return 1 / scale if scale else default_divisor(split.x)


def prepare(
    data: StoredData,
    shape: tuple[int, ...],
    scale: float | None = None,
    resizing: Resizing = _PLAIN,
    for_trees: bool = False,
) -> Dataset:
    """Hold out validation and test samples from the training split, where none are stored.

    Image files are always brought to `shape`; arrays of images only if `resizing` says so.
    """
    most = _MOST_HELD_OUT_FOR_TREES if for_trees else _MOST_HELD_OUT
    needed = 2 if data.test else 3
    if data.train is None or len(data.train.x) < needed:
        raise LutmuError(
            f"{data.name} has {len(data.train.x) if data.train else 'no'} training samples, too "
            "few to fit on and hold some out. Give a few hundred or more."
        )
    check_columns(data, shape)
    divisor = divisor_for(data, scale)
    train = as_samples(data.train, shape, divisor, data.name, resizing).shuffled()
    if data.test is None:
        train, test = _hold_out(train, most)
    else:
        test = as_samples(data.test, shape, divisor, data.name, resizing)
        _check_same_range(train, test, "test", data.name)
    if data.validation is None:
        train, validation = _hold_out(train, most)
    else:
        validation = as_samples(data.validation, shape, divisor, data.name, resizing).shuffled()
        _check_same_range(train, validation, "validation", data.name)
    return Dataset(data.name, train, validation, test, names=data.names)
