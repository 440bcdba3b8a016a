"""Trains a network with LUT-MUs to win back what substitution lost."""

import json

from qonnx.core.modelwrapper import ModelWrapper
from qonnx.transformation.base import Transformation

from finn_lutmu.config import LutmuConfig
from finn_lutmu.finetune.schedules import FineTuning
from finn_lutmu.graph.datasets import dataset_for
from finn_lutmu.graph.layers import TRAINING_RECORD


class FineTune(Transformation):
    """Train tables, split values, thresholds and exact weights on `config.data`.

    `exact` is the network before substitution. The result is never worse on validation data than
    the model given. Apply it before pruning.
    """

    def __init__(self, exact: ModelWrapper, config: LutmuConfig) -> None:
        super().__init__()
        self._exact, self._config = exact, config

    def apply(self, model: ModelWrapper) -> tuple[ModelWrapper, bool]:
        if self._config.epochs:
            data = dataset_for(model, self._config)
            model, record = FineTuning(self._exact, data, self._config).run(model)
            model.set_metadata_prop(TRAINING_RECORD, json.dumps(record))
        return model, False
