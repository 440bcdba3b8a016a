"""Matches data to a model."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

import numpy as np
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.config import LutmuConfig
from finn_lutmu.data.arrays import StoredData, checked_split
from finn_lutmu.data.read import read_data
from finn_lutmu.data.samples import Dataset, Samples, as_samples, divisor_for, prepare
from finn_lutmu.graph.accuracy import class_count, classes_of, predict_scores
from finn_lutmu.graph.batches import BatchGraph, input_name, sample_shape
from finn_lutmu.graph.ops.base import Flow
from finn_lutmu.graph.ops.elementwise import Thresholding
from finn_lutmu.util.errors import LutmuError
from finn_lutmu.util.progress import warn

_PROBE_SAMPLES, _PROBE_VALUES = 256, 2**22
_SCALING_ADVICE = "Scale the data as in the model's training, for example with --input-scale."
_trained = ContextVar("trained", default=True)


def _scale(model: ModelWrapper, chosen: float | None) -> float | None:
    takes_integers = model.get_tensor_datatype(input_name(model)).is_integer()
    return chosen or (1.0 if takes_integers else None)


def dataset_for(model: ModelWrapper, config: LutmuConfig) -> Dataset:
    if config.data is None:
        raise LutmuError("fitting needs sample inputs. Give --data, or the option 'data'.")
    scale = _scale(model, config.input_scale)
    return prepare(read_data(config.data), sample_shape(model), scale, config.adapt_images)


def evaluation_samples(
    model: ModelWrapper, path: Path, scale: float | None, adapt_images: bool = False
) -> Samples:
    """The test split or, where there is none, all samples."""
    data = read_data(path)
    split = data.test or data.train
    assert split is not None, "readers refuse data without any split"
    divisor = divisor_for(data, _scale(model, scale))
    return as_samples(split, sample_shape(model), divisor, data.name, adapt_images)


def check_labels(graph: BatchGraph, samples: Samples, name: str) -> None:
    labels, classes = samples.labels, class_count(graph)
    if labels is not None and labels.max() >= classes:
        raise LutmuError(
            f"{name} has the label {labels.max()}, and the model has {classes} classes. "
            f"Number the classes from 0 to {classes - 1}."
        )


def samples_from_array(model: ModelWrapper, inputs: np.ndarray, scale: float | None) -> Samples:
    name = "the array of inputs"
    split = checked_split(np.asarray(inputs), None, name)
    divisor = divisor_for(StoredData(name, split, None), _scale(model, scale))
    return as_samples(split, sample_shape(model), divisor, name).shuffled()


@contextmanager
def untrained() -> Iterator[None]:
    """In this block the network is known to be untrained, so its results say nothing of data."""
    token = _trained.set(False)
    try:
        yield
    finally:
        _trained.reset(token)


def check_dataset(graph: BatchGraph, data: Dataset) -> None:
    """Hold the data against the exact network, before anything is fitted to it."""
    for samples in (data.train, data.validation, data.test):
        check_labels(graph, samples, data.name)
    if not _trained.get():
        return
    probe = data.train[:_PROBE_SAMPLES]
    warn_of_saturation(graph, probe, data.name)
    if (labels := probe.labels) is not None:
        warn_of_chance(classes_of(predict_scores(graph, probe, "Checking")), labels, data.name)


def warn_of_saturation(graph: BatchGraph, samples: Samples, name: str) -> None:
    """Warn if the data lies far outside the input quantiser's range, or all on one of its steps."""
    first = next((op for op in graph.ops if isinstance(op, Thresholding)), None)
    if first is None or any(
        op.flow in (Flow.MIXES, Flow.SELECTS) for op in graph.ops_for(first.inputs)
    ):
        return
    inputs = samples[: max(1, _PROBE_VALUES // int(np.prod(samples.shape)))].inputs()
    x, levels = graph(inputs, first.inputs[0]), graph(inputs, first.outputs[0])
    thresholds = first.constant(first.THRESHOLDS)
    low, high = thresholds.min(axis=1), thresholds.max(axis=1)
    far = np.mean((x < low - (high - low)) | (x > high + (high - low)))
    span = f"{name} gives the model inputs from {inputs.min():.3g} to {inputs.max():.3g}"
    if thresholds.shape[1] > 1 and far > 0.05:
        warn(f"{span}, and {far:.0%} of them saturate its input quantiser. {_SCALING_ADVICE}")
    elif (levels == levels[0]).all() and (inputs != inputs[0]).any():
        warn(f"{span}, which its input quantiser cannot tell apart. {_SCALING_ADVICE}")


def warn_of_chance(predicted: np.ndarray, labels: np.ndarray, name: str) -> None:
    classes = 1 + max(predicted.max(), labels.max())
    shares = [np.bincount(some, minlength=classes) / len(some) for some in (predicted, labels)]
    chance, score = shares[0] @ shares[1], np.mean(predicted == labels)
    # With few labels, or nearly all of one class, there is no telling.
    if len(labels) >= 32 and chance < 0.8 and score < chance + np.clip(chance, 0.02, 0.1):
        warn(
            f"the model scores {score:.1%} on {len(labels):,} samples of {name}, and chance is "
            f"{chance:.1%}. {_SCALING_ADVICE} Check the order of channels and classes too."
        )
