"""Brings a table, its labels and a teacher's outputs to the form that boosting takes."""

from dataclasses import dataclass, field

import numpy as np
from qonnx.core.modelwrapper import ModelWrapper
from scipy.special import expit, softmax

from finn_lutmu.custom_op.columns import Column
from finn_lutmu.custom_op_rtl.accelerator.pynq_driver import column_codes
from finn_lutmu.data.digests import dataset_digest
from finn_lutmu.data.samples import Dataset
from finn_lutmu.finn_compat import MAX_STREAM_BITS
from finn_lutmu.fitting.columns import bounds_of, fine_column, port_column, price_of
from finn_lutmu.graph.batches import BatchGraph, input_name
from finn_lutmu.maddness.boosting import Problem
from finn_lutmu.tasks import metrics
from finn_lutmu.tasks.outputs import task_tensors

_FEW_ROWS = 30_000  # up to here, a teacher labels made-up rows too
_SWAPPED_SHARE = 0.3  # of a made-up row's values, which come from other rows
_COLUMN_BITS = 20


@dataclass(frozen=True)
class Lessons:
    """The data as boosting takes it. Two with one `key` hold the same."""

    key: object
    problems: list[Problem] = field(compare=False)  # they differ in their training rows alone
    columns: list[Column] = field(compare=False)
    bounds: list[np.ndarray] = field(compare=False)  # of each column
    scales: np.ndarray = field(compare=False)  # an output is `score * scale + shift`
    shifts: np.ndarray = field(compare=False)


def _taught(teacher: BatchGraph, x: np.ndarray, task: str) -> np.ndarray:
    tensor, size = task_tensors(teacher, task)[0], teacher.batch_size
    y = np.concatenate([teacher(x[at : at + size], tensor) for at in range(0, len(x), size)])
    if task == "values":
        return y
    return expit(y) if y.shape[1] == 1 else softmax(y, axis=1)[:, int(y.shape[1] == 2) :]


def _examples(
    data: Dataset, teacher: BatchGraph | None, outputs: int, seed: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each way to learn as inputs and targets, with the validation rows last: from the labels, and
    from the teacher. On few rows trees learn by heart, so it labels made-up ones too.
    """
    parts, lessons = (data.train, data.validation), []
    x = np.concatenate([part.inputs() for part in parts])
    if data.train.has_answers:
        y = np.concatenate([np.asarray(part.answers()) for part in parts])
        if data.task == "classes":
            y = y[:, None] == (np.arange(outputs) if outputs > 2 else 1)
        lessons.append((x, y.astype(np.float32)))
    if teacher and (len(data.train) < _FEW_ROWS or not lessons):
        random, count = np.random.default_rng(seed), len(data.train)
        rows = random.integers(count, size=(np.clip(_FEW_ROWS - count, 1, 20 * count), x.shape[1]))
        rows = np.where(random.random(rows.shape) < _SWAPPED_SHARE, rows, rows[:, :1])
        x = np.concatenate([np.take_along_axis(x, rows, axis=0), x])
        taught = _taught(teacher, x, data.task)
        for _, y in lessons:
            taught[len(rows) :] = y
        lessons.append((x, taught))
    return lessons


def lessons_for(
    exact: ModelWrapper, data: Dataset, teacher: BatchGraph | None, seed: int
) -> Lessons:
    outputs = exact.get_tensor_shape(task_tensors(BatchGraph(exact), data.task)[0])[1]
    kind = exact.get_tensor_datatype(input_name(exact))
    lessons = _examples(data, teacher, outputs, seed)
    (x, y), held = lessons[0], len(data.validation)
    bits, columns, bounds = min(_COLUMN_BITS, MAX_STREAM_BITS // x.shape[1]), [], []
    for values in x[:-held].T:
        columns.append(
            column := port_column(kind) if kind.is_integer() else fine_column(values, bits)
        )
        codes = column_codes(values[:, None], [column])[:, 0]
        bounds.append(bounds_of(codes, column["bits"]))
    prices = np.full((len(columns), max(1, *map(len, bounds))), 1e30)
    for row, column, own in zip(prices, columns, bounds, strict=True):
        row[: len(own)] = [price_of(bound, column["bits"]) for bound in own.tolist()]

    has_classes, labels = data.task == "classes", data.train.labels
    scales, shifts = y[:-held].std(axis=0, dtype=float), y[:-held].mean(axis=0, dtype=float)
    by_class = np.ones(max(2, y.shape[1]))
    if has_classes:
        # Rare classes count alike in the end. Weights go half the way there, and biases the rest.
        if labels is not None and metrics.is_unbalanced(labels):
            by_class = metrics.class_weights(labels, len(by_class)).clip(1e-6) ** 0.5
        scales, shifts = np.ones(y.shape[1]), np.log(by_class / by_class[0])[-y.shape[1] :]

    def problem(x: np.ndarray, y: np.ndarray) -> Problem:
        bins = np.empty(x.shape[::-1], np.uint8)
        for row, values, column, own in zip(bins, x.T, columns, bounds, strict=True):
            row[:] = np.searchsorted(own, column_codes(values[:, None], [column])[:, 0], "right")
        weights = np.ones(len(y))
        if has_classes:
            weights = by_class[0] + y @ (by_class - by_class[0])[-y.shape[1] :]
        else:
            y = (y - shifts) / np.where(scales > 0, scales, 1)
        targets = np.ascontiguousarray(y.T, np.float32)
        weights = (weights / weights.mean()).astype(np.float32)
        return Problem(bins, prices, targets, weights, len(x) - held, has_classes)

    key = dataset_digest(data), kind.name, outputs, teacher
    return Lessons(key, [problem(*one) for one in lessons], columns, bounds, scales, shifts)
