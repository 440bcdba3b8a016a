"""Replaces MVAUs with fitted LUT-MUs."""

import copy

import numpy as np
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.transformation.base import Transformation
from qonnx.transformation.general import GiveUniqueNodeNames
from qonnx.transformation.infer_datatypes import InferDataTypes

from finn_lutmu.config import LutmuConfig
from finn_lutmu.data.samples import Samples
from finn_lutmu.fitting.narrow import narrow_exact_layers
from finn_lutmu.fitting.observe import observe
from finn_lutmu.fitting.plan import note_layers, plan_layers
from finn_lutmu.fitting.replace import replace_layer
from finn_lutmu.fitting.split_dims import choose_split_dims, planned_streams, surviving_columns
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.datasets import dataset_for, samples_from_array
from finn_lutmu.graph.layers import find_layer
from finn_lutmu.graph.ops.elementwise import mend_unsigned_thresholds
from finn_lutmu.util.progress import say, track


class SubstituteMVAU(Transformation):
    """Fit a LUT-MU to each chosen MVAU. This changes results; apply it after step_convert_to_hw.

    The samples are `inputs`, an array of model inputs, or else the training split of
    `config.data`. Each layer is fitted on what the layers replaced before it give, against the
    exact network's accumulators, so it makes up for some of their error.
    """

    def __init__(self, config: LutmuConfig | None = None, inputs: np.ndarray | None = None) -> None:
        super().__init__()
        self._config, self._inputs = config or LutmuConfig(), inputs

    def apply(self, model: ModelWrapper) -> tuple[ModelWrapper, bool]:
        config = self._config
        names = [node.name for node in model.graph.node]
        if "" in names or len(set(names)) < len(names):
            model = model.transform(GiveUniqueNodeNames())
        plan = plan_layers(model, config)
        samples = self._samples(model)
        note_layers(model, plan)
        for name, reason in plan.skipped.items():
            say(f"{name} stays as it is: {reason}")

        exact = BatchGraph(copy.deepcopy(model))
        dims = choose_split_dims(exact, plan.replaced, samples, config)
        streams = planned_streams(exact.model, dims, config)
        for layer in track(plan.replaced, "Fitting tables"):
            student = exact if layer is plan.replaced[0] else BatchGraph(model)
            seen = observe(
                student, exact, layer.name, layer.positions, samples, config.fit_rows, config.seed
            )
            output = streams[find_layer(model, layer.name).output[0]]
            columns = surviving_columns(output, seen.weights.shape[1], dims)
            replace_layer(model, layer, seen, dims[layer.name], columns)
        if config.narrow_exact_layers:
            narrow_exact_layers(model, exact, samples, config)
        model = model.transform(InferDataTypes())
        mend_unsigned_thresholds(model)
        return model, False

    def _samples(self, model: ModelWrapper) -> Samples:
        if self._inputs is None:
            return dataset_for(model, self._config).train
        return samples_from_array(model, self._inputs, self._config.input_scale)
