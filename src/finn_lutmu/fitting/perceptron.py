"""The network that a perceptron's goal training starts from.

Its layers pass single bits to each other, so a tree is wiring and codebooks overlap for nothing. A
neuron with several thresholds becomes several columns with one each.
"""

import copy

import numpy as np
import torch
from qonnx.core.datatype import DataType
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.transformation.general import RemoveUnusedTensors
from qonnx.transformation.infer_datatypes import InferDataTypes

from finn_lutmu.config import LutmuConfig
from finn_lutmu.data.samples import Samples
from finn_lutmu.finn_compat import MAX_STREAM_BITS
from finn_lutmu.fitting.codebooks import draw_trees
from finn_lutmu.fitting.input_features import features_of, quantile_cuts, simplify_input
from finn_lutmu.fitting.plan import LayerPlan
from finn_lutmu.fitting.replace import (
    ends_in_thresholds,
    finish_for,
    put_in_place,
    unexplained_share,
)
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.layers import display_name, find_layer, matrix_layers, write_notes
from finn_lutmu.graph.ops.elementwise import clip_unsigned_thresholds
from finn_lutmu.graph.ops.matrix import ExactLayer
from finn_lutmu.maddness import kernels
from finn_lutmu.maddness.quantise import IntegerTable, quantise_table
from finn_lutmu.maddness.regression import TableRegression
from finn_lutmu.maddness.trees import Trees
from finn_lutmu.unit.definition import Activation, Unit
from finn_lutmu.util.progress import track

FREE_DEPTH = 5  # a LUT6_2 gives two bits for five address bits
_COLUMNS = 160  # to which a narrower layer of several bits is widened
_VALUE_BITS = 6  # of the last table, where its sums are the result and not only ranked
_MOST_LAYERS = 2
_MOST_ROWS = 20_000


def is_perceptron(exact: ModelWrapper, plans: list[LayerPlan]) -> bool:
    """Whether each layer takes one vector a frame, in one word, and the user left its cut open."""
    for plan in plans:
        layer = ExactLayer(exact, find_layer(exact, plan.name))
        shape = exact.get_tensor_shape(layer.inputs[0])
        is_vector = np.prod(shape) == shape[-1] == layer.attribute("MW")
        fits = shape[-1] * layer.input_type.bitwidth() <= MAX_STREAM_BITS
        pins = plan.options
        cut = pins.codebook_length != "auto" or pins.S or pins.E
        if cut or plan.positions > 1 or not (is_vector and fits):
            return False
    return True


def _single_thresholds(sums: np.ndarray, activation: Activation) -> tuple[np.ndarray, Activation]:
    """The neuron behind each new column, and the columns' thresholds."""
    thresholds = np.sort(activation.thresholds)
    neurons, steps = thresholds.shape
    each = int(np.clip(_COLUMNS // neurons, 1, steps))
    if each < steps:
        reached = kernels.count_thresholds(sums, np.ascontiguousarray(thresholds.T, np.float32))
        places = quantile_cuts(reached, each).astype(int).clip(0, steps - 1)
        thresholds = np.take_along_axis(thresholds, places, axis=1)
    single = Activation(thresholds.reshape(-1, 1), 0, DataType["BINARY"])
    return np.repeat(np.arange(neurons), each), single


def _fit(
    codes: np.ndarray, trees: Trees, sums: np.ndarray, bits: int, shared: bool
) -> IntegerTable:
    regression = TableRegression(len(trees.split_dims), trees.depth, sums.shape[1])
    regression.add(codes, sums)
    prior = np.zeros((len(trees.split_dims), 2**trees.depth, sums.shape[1]))
    return quantise_table(regression.solve(prior), bits, shift_only=shared)


def _without_spare_layers(
    model: ModelWrapper, plans: list[LayerPlan], config: LutmuConfig
) -> list[LayerPlan]:
    """Take the middle layers of a deep chain out of the model. Tables are not linear, so the next
    layer can be fitted from further back, and at equal area fewer layers do better.
    """
    kept, names = list(plans), {plan.name for plan in plans}
    for plan in plans[1:-1]:
        layer = ExactLayer(model, find_layer(model, plan.name))
        before, after = model.find_producer(layer.inputs[0]), model.find_consumers(layer.outputs[0])
        in_chain = (
            before is not None and len(after) == len(model.find_consumers(layer.inputs[0])) == 1
        )
        is_output = any(output.name in layer.outputs for output in model.graph.output)
        if len(kept) <= _MOST_LAYERS or not in_chain or is_output or plan.name in config.overrides:
            continue
        if {display_name(before), display_name(after[0])} <= names:
            after[0].input[0] = layer.inputs[0]
            model.graph.node.remove(layer.node)
            kept.remove(plan)
    return kept


def fit_perceptron(
    exact: ModelWrapper, plans: list[LayerPlan], samples: Samples, config: LutmuConfig, task: str
) -> ModelWrapper:
    """A copy of the exact network with dense tables on overlapping codebooks."""
    model, teacher = copy.deepcopy(exact), BatchGraph(exact)
    inputs = samples[: min(config.fit_rows, _MOST_ROWS)].inputs()
    random, names = np.random.default_rng(config.seed), {plan.name for plan in plans}
    for plan in track(_without_spare_layers(model, plans, config), "Fitting tables"):
        layer = ExactLayer(model, find_layer(model, plan.name))
        original = ExactLayer(exact, find_layer(exact, plan.name))
        is_first = plan.name == display_name(matrix_layers(exact)[0])
        features = simplify_input(model, layer, inputs) if is_first else None
        x = BatchGraph(model)(inputs, layer.inputs[0]).reshape(len(inputs), -1)
        exact_x = torch.from_numpy(teacher(inputs, original.inputs[0]))
        sums = original.accumulate(exact_x).numpy().reshape(len(inputs), -1)

        depth = FREE_DEPTH if plan.options.tree_depth == "auto" else plan.depth
        trees = draw_trees(x, features or features_of(x), depth, is_first, random)

        activation = layer.activation
        readers = {display_name(node) for node in model.find_consumers(layer.outputs[0])}
        if activation and readers and readers <= names:
            neurons, activation = _single_thresholds(sums, activation)
            sums = sums[:, neurons]
        rescales, bits = not ends_in_thresholds(layer), plan.table_bits
        if rescales and task == "values" and plan.options.table_bits == "auto":
            bits = _VALUE_BITS
        codes = trees.encode(x)
        table = _fit(codes, trees, sums, bits, rescales)

        finish = finish_for(layer, activation, table)
        kind = model.get_tensor_datatype(layer.inputs[0])
        *outer, _ = model.get_tensor_shape(layer.outputs[0])
        model.set_tensor_shape(layer.outputs[0], [*outer, sums.shape[1]])
        widths = np.full(table.entries[:, 0].shape, bits)  # stated, so that each may be dropped
        put_in_place(
            layer, plan, Unit(x.shape[1], kind, trees, table.entries, bits, finish, widths)
        )
        error = unexplained_share(codes, sums, table, slice(None))
        write_notes(layer.node, outputs=sums.shape[1], error=error)
    model = model.transform(RemoveUnusedTensors()).transform(InferDataTypes(), make_deepcopy=False)
    clip_unsigned_thresholds(model)
    return model
