"""Reads data for a model: in its shape and its order of columns, split, and matched to it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.config import LutmuConfig
from finn_lutmu.custom_op_rtl.accelerator.pynq_driver import category_numbers, column_places
from finn_lutmu.data.arrays import MissingTarget, Split, StoredData
from finn_lutmu.data.read import read_data
from finn_lutmu.data.samples import Dataset, as_samples, check_columns, prepare
from finn_lutmu.graph.batches import sample_shape
from finn_lutmu.graph.layers import is_grown, training_record
from finn_lutmu.tasks.held_out import leak_warning, record_split, with_recorded_split
from finn_lutmu.tasks.input_port import data_record
from finn_lutmu.tasks.matching import Match, resizing_for
from finn_lutmu.util.errors import LutmuError
from finn_lutmu.util.progress import say, warn

_trained = ContextVar("trained", default=True)


def _in_built_order(stored: StoredData, record: dict[str, Any]) -> StoredData:
    """A table with the columns that the model was built on, in their order."""
    given, wanted = stored.names.features, tuple(record.get("input_columns") or ())
    if not (given and wanted) or given == wanted:
        return stored
    try:
        places = column_places(given, record)
    except ValueError as error:
        raise LutmuError(f"{stored.name}: {error}") from None
    categories = {k: v for k, v in (stored.names.categories or {}).items() if k in wanted}
    return stored.changed(
        lambda split: split._replace(x=split.x[:, places]), features=wanted, categories=categories
    )


def _with_built_categories(stored: StoredData, record: dict[str, Any]) -> StoredData:
    """A table in which each category has the number that the model knows it by."""
    found, built = stored.names.categories or {}, record.get("categories") or {}
    for column in found.keys() - built.keys():
        raise LutmuError(
            f"{stored.name} has text in column '{column}', where the build had numbers."
        )

    def renumbered(split: Split) -> Split:
        x = split.x.astype(np.float32)
        for column, values in zip(stored.names.features, x.T, strict=True):
            if column in found:
                numbers = category_numbers([*found[column], ""], built[column])
                values[:] = numbers[np.nan_to_num(values, nan=-1).astype(int)]
            elif column in built:
                values[:] = category_numbers(values, built[column])
        return split._replace(x=x)

    if not (built and stored.names.features):
        return stored
    return stored.changed(renumbered, categories=built)


def stored_data(model: ModelWrapper, config: LutmuConfig, only_inputs: bool = False) -> StoredData:
    """The data, with the targets and the columns that the model was built with."""
    record = data_record(model)
    inputs = ((only_inputs or config.drop_columns) and record.get("input_columns")) or ()
    targets = config.target_columns or record.get("target_columns") or ()
    columns = inputs, config.drop_columns, is_grown(model)
    try:
        stored = read_data(config.data, targets, *columns)
    except MissingTarget:
        if config.target_columns:
            raise
        stored = read_data(config.data, (), *columns)
    return _with_built_categories(_in_built_order(stored, record), record)


def unscaled_dataset(model: ModelWrapper, config: LutmuConfig) -> Dataset:
    if config.data is None:
        raise LutmuError("fitting needs sample inputs. Give --data, or the option 'data'.")
    stored, resizing = stored_data(model, config), resizing_for(model, config)
    return prepare(stored, sample_shape(model), 1.0, resizing, is_grown(model))


def dataset_for(model: ModelWrapper, config: LutmuConfig, announce: bool = False) -> Dataset:
    """The data, split and scaled for this model. With `announce`, say what was decided, and
    record it in the model.
    """
    default = unscaled_dataset(model, config)
    data = with_recorded_split(model, default)
    match = Match(model, data, config)
    if announce:
        match.announce()
        if _trained.get():
            match.check_targets()
            match.warn_of_misfit()
        if not training_record(model):
            record_split(model, data)
        if not data.held_out:
            warn(leak_warning(model, data))
        elif data.validation is not default.validation:
            say(f"Validation: the {len(data.validation):,} samples that earlier training left out.")
    return match.data


def unsplit_dataset(model: ModelWrapper, config: LutmuConfig, announce: bool = False) -> Dataset:
    """For evaluation: each of its parts is the user's held-out split, or else all samples."""
    stored = stored_data(model, config, only_inputs=True)
    check_columns(stored, sample_shape(model))
    split = stored.test or stored.train
    assert split is not None, "readers refuse data without any split"
    name = (stored.test and split.name) or stored.name
    samples = as_samples(split, sample_shape(model), 1.0, name, resizing_for(model, config))
    mixed = samples.shuffled()
    match = Match(model, Dataset(name, mixed, mixed, samples, names=stored.names), config)
    if announce:
        match.announce()
        match.warn_of_misfit()
        if not stored.test:
            say(f"All samples of {name} are scored, with any that the model was trained on.")
    return match.data


@contextmanager
def untrained() -> Iterator[None]:
    """In this block the network is known to be untrained, so its results say nothing of data."""
    token = _trained.set(False)
    try:
        yield
    finally:
        _trained.reset(token)
