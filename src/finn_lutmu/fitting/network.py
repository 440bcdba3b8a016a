"""Replaces a network's layers one after another, from the first on."""

import copy
from collections.abc import Callable

import numpy as np
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.transformation.infer_datatypes import InferDataTypes

from finn_lutmu.config import LutmuConfig
from finn_lutmu.data.samples import Samples
from finn_lutmu.fitting.frontier import Frontier
from finn_lutmu.fitting.narrow import narrow_exact_layers
from finn_lutmu.fitting.observe import observe
from finn_lutmu.fitting.plan import LayerPlan
from finn_lutmu.fitting.replace import replace_layer
from finn_lutmu.fitting.split_dims import choose_split_dims, planned_streams, surviving_columns
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.layers import find_layer, write_notes
from finn_lutmu.graph.ops.elementwise import clip_unsigned_thresholds
from finn_lutmu.tasks.grading import output_errors
from finn_lutmu.tasks.outputs import predict_values, task_tensors
from finn_lutmu.util.progress import quiet, track

_MOST_PROBE_SAMPLES = 128


def fit_layers(
    exact: ModelWrapper,
    plans: list[LayerPlan],
    samples: Samples,
    config: LutmuConfig,
    retrain: Callable[[ModelWrapper], ModelWrapper] | None = None,
) -> ModelWrapper:
    """A copy of the exact network with these layers replaced.

    Each table is fitted to the exact network's sums, on what the layers before it now give. With
    `retrain`, which is called after each layer, it is fitted to the retrained network's own sums.
    Each layer gets a note of its `damage`: what it added to the squared error of the outputs.
    """
    model, teacher = copy.deepcopy(exact), BatchGraph(exact)
    dims = choose_split_dims(teacher, plans, samples, config)
    streams = planned_streams(exact, dims, config)
    probe = samples[: min(_MOST_PROBE_SAMPLES, 2 * teacher.batch_size)]

    def outputs(graph: BatchGraph) -> list[np.ndarray]:
        with quiet():
            return predict_values(graph, probe, task_tensors(graph, "classes"))

    student, wanted, error = teacher, outputs(teacher), 0.0
    frontiers = None if retrain else (Frontier(), Frontier())  # retraining changes earlier layers
    rows, seed = config.fit_rows, config.seed
    for plan in plans if retrain else track(plans, "Fitting tables"):
        source = student if retrain else teacher
        seen = observe(student, source, plan.name, plan.positions, samples, rows, seed, frontiers)
        stream = streams[find_layer(model, plan.name).output[0]]
        columns = surviving_columns(stream, seen.weights.shape[1], dims)
        replace_layer(model, plan, seen, dims[plan.name], columns)
        errors = output_errors(outputs(BatchGraph(model)), wanted)
        before, error = error, float(np.mean(np.square(errors)))
        write_notes(find_layer(model, plan.name), damage=error - before)
        model = retrain(model) if retrain else model
        student = BatchGraph(model)
    if config.narrow_exact_layers is True:
        narrow_exact_layers(model, teacher, samples, config)
    model = model.transform(InferDataTypes(), make_deepcopy=False)
    clip_unsigned_thresholds(model)
    return model
