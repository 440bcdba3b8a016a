"""`lutmu verify --data`: runs the test split through a whole design's RTL, and scores it."""

import copy
from pathlib import Path

import numpy as np

from finn_lutmu.accelerator.host import holds_class
from finn_lutmu.checks.whole_design import require_equal_outputs
from finn_lutmu.config import LutmuConfig
from finn_lutmu.data.samples import Dataset, Samples
from finn_lutmu.model_files.builds import FinishedBuild
from finn_lutmu.model_files.onnx_files import load_model
from finn_lutmu.report.storage import read_report
from finn_lutmu.runtime.ports import Ports, tensors_of
from finn_lutmu.runtime.rtl_engine import RtlEngine
from finn_lutmu.tasks.datasets import dataset_for, stored_data, unsplit_dataset
from finn_lutmu.tasks.held_out import SPLIT_RECORD
from finn_lutmu.tasks.outputs import class_count, input_batches, task_tensors

# The build's options that say how to read its data. Its scaling and task are in the model.
_READING_OPTIONS = ("target_columns", "drop_columns", "adapt_images")


def data_for_build(build: FinishedBuild, path: Path) -> Dataset:
    """Its test split is the stored one, or else the samples that a build holds out as one."""
    stored, model = read_report(build.folder).get("config") or {}, copy.deepcopy(build.model)
    options = {key: value for key, value in stored.items() if key in _READING_OPTIONS}
    config = LutmuConfig(data=path, **options)
    if stored_data(model, config, only_inputs=True).test is not None:
        return unsplit_dataset(model, config)
    # Only the trainable file, which is not handed on, says which samples were held out.
    trainable = build.folder.trainable
    if trainable.is_file() and (split := load_model(trainable).get_metadata_prop(SPLIT_RECORD)):
        model.set_metadata_prop(SPLIT_RECORD, split)
    return dataset_for(model, config)


def outputs_in_rtl(
    ports: Ports, engine: RtlEngine, samples: Samples, task: str
) -> list[np.ndarray]:
    """For each of the model's outputs, (samples, values) from the RTL's own words.

    Raises ToolFailure if one word differs from Python's.
    """
    graph, tensors = ports.graph, task_tensors(ports.graph, task)
    class_ports = [name for name in ports.outputs if holds_class(graph, name)]
    picks_class = task == "classes" and bool(class_ports)  # then no scores leave the design
    batches = []
    for number, batch in enumerate(input_batches(samples, ports.batch_size, "Simulating")):
        x = batch.numpy()
        words = engine(ports.input_words(x))
        known = require_equal_outputs(ports, x, words, first=number * ports.batch_size)
        if picks_class:
            batches.append([known[class_ports[0]].reshape(-1, 1) == np.arange(class_count(graph))])
        else:
            batches.append([y.reshape(len(x), -1) for y in tensors_of(graph, x, tensors, known)])
    return [np.concatenate(column, dtype=np.float32) for column in zip(*batches, strict=True)]
