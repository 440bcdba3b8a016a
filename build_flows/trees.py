"""`lutmu build trees`: a design from a table alone, with no model to start from."""

import json
import os
import tempfile
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from qonnx.core.datatype import DataType
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.util.basic import qonnx_make_model

from finn_lutmu.build import Target, build, check_target, claim
from finn_lutmu.config import LutmuConfig, overlay
from finn_lutmu.data.arrays import StoredData
from finn_lutmu.data.read import read_data
from finn_lutmu.data.samples import Dataset, prepare
from finn_lutmu.finn_compat import MAX_STREAM_BITS
from finn_lutmu.fitting.growing import grow
from finn_lutmu.graph.layers import DATA_RECORD
from finn_lutmu.model_files.onnx_files import save_model
from finn_lutmu.model_files.trainable import Trainable
from finn_lutmu.runtime.built_model import BuiltModel
from finn_lutmu.tasks.datasets import dataset_for
from finn_lutmu.tasks.held_out import record_first_training
from finn_lutmu.tasks.input_scaling import Scaling
from finn_lutmu.tasks.labels import stored_labels, with_label_names
from finn_lutmu.transformations.table_ends import check_rate_can_be_set
from finn_lutmu.util.errors import LutmuError
from finn_lutmu.util.progress import quiet, say

_FEW_NUMBERS, _MOST_CLASSES = 32, 256  # up to the first, whole numbers are taken for classes
_FEWEST_ROWS, _MOST_CATEGORIES = 5, 1023  # of a category that gets a number; of one column
_PRIOR_ROWS = 20  # at the overall mean, which keep a small category from an extreme place


def _labelled(stored: StoredData, config: LutmuConfig) -> Dataset:
    """With its task, and with the names of its classes."""
    x = stored.train and stored.train.x
    if not (stored.train and stored.train.is_labelled and isinstance(x, np.ndarray)):
        raise LutmuError(
            f"trees learn from a table with labels or targets, and {stored.name} gives none. Name "
            "their column with --target-column."
        )
    if x[0].size > MAX_STREAM_BITS // 2:
        raise LutmuError(f"a row may have {MAX_STREAM_BITS // 2:,} columns. Drop some.")
    data = prepare(stored, (x[0].size,), 1.0, for_trees=True)
    found = None if (labels := stored_labels(data.train)) is None else np.unique(labels)
    is_few = found is not None and len(found) <= (2 if (found % 1).any() else _FEW_NUMBERS)
    is_stated = config.task == "classes" or config.class_names
    if data.names.classes and config.task == "values":
        raise LutmuError(f"the targets of {data.name} hold text, so they are no values. Mend them.")
    if not (data.names.classes or is_stated or (is_few and config.task == "auto")):
        return replace(data.changed(lambda part: replace(part, y=None)), task="values")
    if found is not None and not 1 < len(found) <= _MOST_CLASSES:
        raise LutmuError(
            f"trees tell 2 to {_MOST_CLASSES} classes apart, and {data.name} has {len(found):,}. "
            "Check --target-column."
        )
    return with_label_names(data, _MOST_CLASSES)


def _categories(data: Dataset) -> dict[str, list[str]]:
    """Each text column's common categories, in the order of their effect on the target, so that
    one comparison parts those that differ most.
    """
    y, ordered = np.asarray(data.train.answers()), {}
    y = y[:, None] == np.unique(y) if data.task == "classes" else y
    y = (y - y.mean(axis=0)) / (y.std(axis=0) + 1e-30)
    for column, names in (data.names.categories or {}).items():
        values = np.asarray(data.train.x)[data.train.order, data.names.features.index(column)]
        places = np.nan_to_num(values, nan=len(names)).astype(int)
        counts = np.bincount(places, minlength=len(names) + 1)[:-1]
        common = np.argsort(-counts, kind="stable")[:_MOST_CATEGORIES]
        if len(common := common[counts[common] >= _FEWEST_ROWS]):
            sums = np.stack([np.bincount(places, one)[common] for one in y.T], axis=1)
            effects = sums / (counts[common, None] + _PRIOR_ROWS)
            axis = np.linalg.eigh(effects.T @ sums)[1][:, -1]
            common = common[np.argsort(effects @ axis * np.sign(axis[-1] or 1), kind="stable")]
        ordered[column] = [names[place] for place in common]
    return ordered


def _blank(data: Dataset, config: LutmuConfig) -> ModelWrapper:
    """A model of the right shape, which records how the data is read."""
    classes, (inputs,) = config.class_names or data.names.classes, data.train.shape
    outputs = len(classes) if len(classes) > 2 else 1
    if data.task == "values":
        outputs = np.asarray(data.train.answers(slice(1))).size
    x, y = (
        onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [1, size])
        for name, size in (("columns", inputs), ("scores" if classes else "values", outputs))
    )
    node = onnx.helper.make_node("MatMul", [x.name, "weights"], [y.name], "trees")
    model = ModelWrapper(qonnx_make_model(onnx.helper.make_graph([node], "trees", [x], [y])))
    model.set_initializer("weights", np.zeros((inputs, outputs), np.float32))
    model.set_tensor_datatype(x.name, DataType[config.input_type or "FLOAT32"])
    are_numbers = classes == tuple(map(str, range(len(classes))))
    record = {"task": data.task, "task_is_sure": True, "categories": _categories(data)}
    record |= {"class_names": None if are_numbers else classes, **asdict(Scaling())}
    model.set_metadata_prop(DATA_RECORD, json.dumps(record))
    return model


def save_trees(config: LutmuConfig, path: str | os.PathLike[str]) -> None:
    """Grow trees on a table, and save them as the model for a FINN build with the LUT-MU steps.

    Args:
        config: the options, which that build should have too. `data` needs labels or targets.
        path: the ONNX file to write.

    Raises:
        LutmuError: for data that trees cannot learn from.
    """
    if config.data is None:
        raise LutmuError("trees are grown on a table. Give --data and --target-column.")
    if config.exact or config.quantise:
        raise LutmuError("--exact and --quantise are for a model, and trees have none. Drop them.")
    config = overlay(LutmuConfig(backend="rtl", epochs=0), config)
    stored = read_data(config.data, config.target_columns, (), config.drop_columns, as_it_is=True)
    blank = _blank(data := _labelled(stored, config), config)
    if data.task == "classes" and config.task == "auto" and not stored.names.classes:
        say("The targets are a few numbers, so they are taken for classes. If not: --task values.")
    with quiet():
        data = dataset_for(blank, overlay(LutmuConfig(input_scale=1), config), announce=True)
    check_rate_can_be_set(blank, data, config)
    if not (front := grow(blank, data, config)):
        raise LutmuError(
            f"no tree learns anything from {data.name}. Check its columns and any budget."
        )
    record_first_training(network := front[-1].network(), data)
    target = dict.fromkeys(("part", "clock_mhz", "fps"))
    save_model(Trainable(network, network, config, target).as_model(), Path(path))


def build_table(config: LutmuConfig, out: Path, target: Target) -> dict[str, Any]:
    """The report of a build into this folder."""
    with claim(out), tempfile.TemporaryDirectory() as folder:
        check_target(target, out)
        save_trees(config, source := Path(folder) / "trees.onnx")
        return build(source, out, config, target)


def build_trees(
    config: LutmuConfig,
    out: str | os.PathLike[str],
    *,
    part: str = Target.part,
    clock_mhz: float = Target.clock_mhz,
    target_fps: int | None = None,
) -> BuiltModel:
    """What `lutmu build trees` does.

    Args:
        config: the options. `data` may be a DataFrame, with `target_columns`, or an (X, y) pair.
        out: the output folder.
        part: the FPGA part.
        clock_mhz: the clock rate.
        target_fps: the rows a second; by default, one in each cycle.

    Returns:
        The build, as `load` gives it.

    Raises:
        LutmuError: for data that trees cannot learn from, or a goal that is missed.
    """
    target = Target(part, clock_mhz, target_fps or int(1e6 * clock_mhz))
    if misses := build_table(config, Path(out), target)["misses"]:
        raise LutmuError(f"the design in {out} {' and '.join(misses)}.")
    return BuiltModel(out)
