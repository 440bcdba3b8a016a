"""Matches data to a model."""

from pathlib import Path

import numpy as np
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.config import LutmuConfig
from finn_lutmu.data.arrays import StoredData, checked_split
from finn_lutmu.data.read import read_data
from finn_lutmu.data.samples import Dataset, Samples, as_samples, divisor_for, prepare
from finn_lutmu.errors import LutmuError
from finn_lutmu.graph.accuracy import class_count
from finn_lutmu.graph.batches import BatchGraph, input_name, sample_shape


def _scale(model: ModelWrapper, chosen: float | None) -> float | None:
    takes_integers = model.get_tensor_datatype(input_name(model)).is_integer()
    return chosen or (1.0 if takes_integers else None)


def dataset_for(model: ModelWrapper, config: LutmuConfig) -> Dataset:
    if config.data is None:
        raise LutmuError("fitting needs sample inputs. Give --data, or the option 'data'.")
    return prepare(read_data(config.data), sample_shape(model), _scale(model, config.input_scale))


def evaluation_samples(model: ModelWrapper, path: Path, scale: float | None) -> Samples:
    """The test split or, where there is none, all samples."""
    data = read_data(path)
    split = data.test or data.train
    assert split is not None, "readers refuse data without any split"
    return as_samples(
        split, sample_shape(model), divisor_for(data, _scale(model, scale)), data.name
    )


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


def check_dataset(graph: BatchGraph, data: Dataset) -> None:
    """Hold the data against the exact network, before anything is fitted to it."""
    for samples in (data.train, data.validation, data.test):
        check_labels(graph, samples, data.name)
