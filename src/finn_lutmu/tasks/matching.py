"""Decides how data is read for a model: its task, its scaling and its labels.

All is decided on the source model, and recorded in it. Later steps only read that record.
"""

import json
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.config import LutmuConfig
from finn_lutmu.custom_op_rtl.accelerator.pynq_driver import check_values
from finn_lutmu.data.images import Resizing
from finn_lutmu.data.samples import Dataset
from finn_lutmu.graph.constants import runnable
from finn_lutmu.graph.layers import CLASS_LABELS, DATA_RECORD
from finn_lutmu.tasks import labels, suitability
from finn_lutmu.tasks.grading import infer_task, with_targets
from finn_lutmu.tasks.input_port import InputPort, data_record
from finn_lutmu.tasks.input_scaling import Scaling, StoredValues, stated_scaling
from finn_lutmu.tasks.labels import LabelOrder, with_label_names
from finn_lutmu.tasks.metrics import is_unbalanced
from finn_lutmu.tasks.outputs import class_count, classes_of, score_tensor
from finn_lutmu.tasks.probe import Probe
from finn_lutmu.tasks.scaling_choice import choose_scaling
from finn_lutmu.util.errors import LutmuError, some_of
from finn_lutmu.util.progress import say, warn

_NAME_KEYS = "class_names", "input_columns", "target_columns", "categories"  # as in `Names`
_AS_STATED, _AS_BUILT = "as stated", "as when the model was built"


def resizing_for(model: ModelWrapper, config: LutmuConfig) -> Resizing:
    """What the options state, or else what the model was built with."""
    stated = config.model_dump(include=set(Resizing._fields), exclude_unset=True)
    recorded = Resizing(**data_record(model).get("resizing", {}))
    return recorded._replace(arrays_too=config.adapt_images, **stated)


class Match:
    """Unscaled data and a model, and how the one is to be read for the other."""

    _data: Dataset
    _order: LabelOrder | None  # for classes
    _probe: Probe | None  # where there are labels or targets
    _scaling: Scaling

    def __init__(self, model: ModelWrapper, stored: Dataset, config: LutmuConfig) -> None:
        self._model, self._config, self._record = model, config, data_record(model)
        self._graph = runnable(model)
        self._values = StoredValues(stored.train, is_table=bool(stored.names.features))
        self._is_labelled = stored.train.has_answers or stored.test.has_answers
        task, self._why_task = self._task(stored)
        self._read(stored, task)
        if self._is_regression():
            self._why_task = "the model's one output comes near the two values of the labels"
            self._read(stored, "values")
        if self._order:
            y = predicted = np.empty(0, np.int64)
            if self._probe and self._order.names is None:
                y, predicted = self._probe.answers, classes_of(self._probe.outputs(self._scaling))
            self._data = self._order.applied(self._data, y, predicted)
        self.data = self._data.changed(self._scaling.applied)

    def _read(self, data: Dataset, task: str) -> None:
        data, self._order = replace(data, task=task), None
        if task == "classes":
            data = with_label_names(data, class_count(self._graph))
            self._order = self._label_order(data)
        else:
            data = data.changed(lambda part: with_targets(part, self._graph, data.name))
            data = replace(data, names=data.names._replace(classes=()))
        labelled = [s for s in (data.train, data.test.shuffled()) if s.has_answers]
        self._probe = Probe(self._graph, labelled[0], self._order) if labelled else None
        self._data = data
        self._scaling, self._why_scaling = self._scaling_for(data)

    def _task(self, data: Dataset) -> tuple[str, str]:
        if self._config.task != "auto" or self._config.class_names:
            return "values" if self._config.task == "values" else "classes", _AS_STATED
        if self._record and (self._record["task_is_sure"] or not self._is_labelled):
            return self._record["task"], _AS_BUILT
        return infer_task(self._graph, data)

    def _is_regression(self) -> bool:
        """Whether one output was fitted to two label values, so that its sign is not the class."""
        order, probe, graph = self._order, self._probe, self._graph
        if self._why_task in (_AS_STATED, _AS_BUILT) or not (order and probe):
            return False
        scores = probe.outputs(self._scaling)
        if scores.shape[1] > 1 or score_tensor(graph) != graph.output:
            return False
        try:
            values = np.array(order.labels, float)
        except ValueError:
            return False
        targets = values[probe.answers]
        is_near = np.square(scores[:, 0] - targets).mean() < targets.var()
        return bool(is_near and values.sum())  # between -1 and 1, the sign does give the class

    def _label_order(self, data: Dataset) -> LabelOrder:
        classes, found = class_count(self._graph), data.names.classes
        if stated := self._config.class_names:
            if len(stated) != classes:
                raise LutmuError(
                    f"option 'class_names' has {len(stated)} names, and the model has {classes} "
                    f"classes. {labels.ADVICE}"
                )
            if order := LabelOrder.known(data, classes, stated):
                return order
            raise LutmuError(
                f"{data.name} has the labels {some_of(found)}, and option 'class_names' has "
                f"{some_of(stated)}. Spell them alike."
            )
        own = json.loads(self._model.get_metadata_prop(CLASS_LABELS) or "[]")
        names = tuple(self._record.get("class_names") or own)
        is_settled = self._record.get("task_is_sure") or own or not found
        known = LabelOrder.known(data, classes, names) if is_settled else None
        return known or LabelOrder.usual(found, classes)

    def _scaling_for(self, data: Dataset) -> tuple[Scaling, str]:
        record, port = self._record, InputPort.of(self._model)
        stated = stated_scaling(self._config, self._values.pixel_limit)
        if stated and not port:
            return stated, _AS_STATED
        is_as_built = record.get("input") == self._input_type
        try:
            check_values(self._values.x, record)
        except ValueError as error:
            if port or data.names.features:
                raise LutmuError(f"{data.name}: {error}") from None
            is_as_built = False
        if port:
            return port.scaling_for(data, stated)
        if is_as_built and (record.get("stored_range") or data.train.x.dtype != np.uint8):
            return Scaling.of(record), _AS_BUILT
        return choose_scaling(self._graph, data, self._values, self._probe)

    @property
    def _input_type(self) -> str:
        return self._model.get_tensor_datatype(self._graph.input).name

    def check_targets(self) -> None:
        if self._probe and not self._order:
            suitability.check_targets(self._probe, self._scaling, self.data)

    def warn_of_misfit(self) -> None:
        """For a source model. What was built from one is held to its record instead."""
        data, scaling, probe = self.data, self._scaling, self._probe
        if self._record:
            return
        if self._config.target_columns and not data.names.targets:
            warn(f"{data.name} is not a table, so the target columns are not used.")
        if self._why_scaling == _AS_STATED or not (probe and probe.bears_out(scaling)):
            suitability.check_quantiser(self._graph, self._values.as_(scaling), data.name)
        if probe:
            suitability.check_score(probe, scaling, data)

    def announce(self) -> None:
        """Say what was decided, and record it in the model."""
        data, scaling = self.data, self._scaling
        say(f"Inputs: the numbers of {data.name} go in {scaling} ({self._why_scaling}).")
        if data.names.features:
            say(f"Input columns, in order: {some_of(data.names.features, 16)}.")
        say(f"Outputs: {data.task} ({self._why_task}).")
        if data.names.classes:
            say(f"Classes, in the order of the outputs: {some_of(data.names.classes)}.")
        if data.validation.y is not None and is_unbalanced(data.validation.y):
            say("The classes are unbalanced, so balanced accuracy is the figure to go by.")
        self._model.set_metadata_prop(DATA_RECORD, json.dumps(self._new_record()))

    def _new_record(self) -> dict[str, Any]:
        port, old = InputPort.of(self._model), self._record
        names = zip(_NAME_KEYS, self.data.names, strict=True)
        return {
            "input": self._input_type,
            **asdict(self._scaling),
            "stored_range": self._values.as_record(port.scaling if port else self._scaling),
            "resizing": resizing_for(self._model, self._config)._asdict(),
            "task": self.data.task,
            "task_is_sure": self._is_labelled or self._why_task == _AS_STATED,
            **{key: found or old.get(key) for key, found in names},
        }
