"""Fits one layer's LUT-MU and puts it in the MVAU's place."""

from dataclasses import replace

import numpy as np
import onnx
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.config import LayerConfig
from finn_lutmu.custom_op.lutmu import LUTMU
from finn_lutmu.finn_compat import OP_DOMAIN
from finn_lutmu.fitting.observe import Observations
from finn_lutmu.fitting.plan import LayerPlan
from finn_lutmu.fitting.split_dims import weighted_product
from finn_lutmu.graph.layers import copy_notes, find_layer, write_notes
from finn_lutmu.graph.ops import describe
from finn_lutmu.graph.ops.elementwise import Thresholding
from finn_lutmu.graph.ops.matrix import ExactLayer
from finn_lutmu.graph.rewriter import set_attributes
from finn_lutmu.maddness import kernels
from finn_lutmu.maddness.fit import fit_table
from finn_lutmu.maddness.learn_trees import Product, learn_trees
from finn_lutmu.maddness.positions import spread_over_positions
from finn_lutmu.maddness.quantise import IntegerTable, quantise_table
from finn_lutmu.maddness.regression import RealTable
from finn_lutmu.maddness.trees import Trees, repeated_dims
from finn_lutmu.unit.definition import Activation, Rescale, Unit
from finn_lutmu.unit.node_format import write_unit


def _own_thresholding(layer: ExactLayer) -> Thresholding | None:
    """The stand-alone thresholds that alone read this layer's accumulators."""
    consumers = layer.model.find_consumers(layer.outputs[0])
    is_output = any(output.name in layer.outputs for output in layer.model.graph.output)
    if layer.activation is not None or is_output or len(consumers) != 1:
        return None
    consumer = describe(layer.model, consumers[0])
    if isinstance(consumer, Thresholding):
        return consumer if consumer.attribute("NumChannels") == layer.attribute("MH") else None
    return None


def _in_table_units(activation: Activation, table: IntegerTable) -> np.ndarray:
    # Exact sums are whole numbers, so an estimate of them is best cut halfway between two.
    boundaries = np.ceil(activation.thresholds) - 0.5
    return (boundaries - table.offsets[:, None]) / table.scales[:, None]


def unexplained_share(
    codes: np.ndarray, targets: np.ndarray, table: IntegerTable, columns: np.ndarray | slice
) -> float:
    """Of the variance of these columns' exact sums."""
    missed = kernels.aggregate(codes, table.entries) * table.scales + table.offsets - targets
    return float(
        (missed[:, columns] ** 2).mean() / max(targets[:, columns].var(axis=0).mean(), 1e-9)
    )


def ends_in_thresholds(layer: ExactLayer) -> bool:
    """Only then can each column of the table have a scale of its own."""
    return bool(layer.activation or _own_thresholding(layer))


def finish_for(
    layer: ExactLayer, activation: Activation | None, table: IntegerTable
) -> Activation | Rescale:
    """What follows the table's sums. Stand-alone thresholds are rewritten to the table's units."""
    if activation:
        return Activation(_in_table_units(activation, table), activation.bias, activation.datatype)
    if thresholding := _own_thresholding(layer):
        thresholding.store_thresholds(_in_table_units(thresholding.activation, table))
        return Rescale(0, np.zeros(len(table.offsets), np.int32))
    return Rescale(int(np.log2(table.scales[0])), np.rint(table.offsets).astype(np.int32))


def fit_real_table(
    plan: LayerPlan, seen: Observations, dims: np.ndarray | None, columns: np.ndarray
) -> tuple[Trees, RealTable]:
    """Without `dims`, the trees choose their own."""
    trees = learn_trees(
        weighted_product(seen, columns), plan.blocks, plan.depth, dims, plan.own_values
    )
    if plan.own_values:
        trees = spread_over_positions(trees, seen.tree_inputs, plan.positions)
    product = Product(seen.tree_inputs, seen.weights)
    return trees, fit_table(product, trees, plan.blocks, seen.encoded(trees))


def replace_layer(
    model: ModelWrapper, plan: LayerPlan, seen: Observations, dims: np.ndarray, columns: np.ndarray
) -> None:
    """Change the model in place. `columns` are the outputs that pruning would keep."""
    layer = ExactLayer(model, find_layer(model, plan.name))
    trees, real = fit_real_table(plan, seen, dims, columns)
    table = quantise_table(real, plan.table_bits, shift_only=not ends_in_thresholds(layer))
    finish = finish_for(layer, layer.activation, table)
    unit = Unit(
        layer.attribute("MW"), layer.input_type, trees, table.entries, plan.table_bits, finish
    )
    put_in_place(layer, plan, unit)
    write_notes(layer.node, error=unexplained_share(*next(seen.encoded(trees)), table, columns))


def replace_unfitted(model: ModelWrapper, plan: LayerPlan) -> None:
    """Put a LUT-MU of the planned shape in place, which computes nothing of use. For dry runs."""
    layer = ExactLayer(model, find_layer(model, plan.name))
    inputs, outputs = layer.attribute("MW"), layer.attribute("MH")
    dims = np.stack([np.resize(block, plan.depth) for block in plan.blocks])
    if plan.own_values:
        dims = repeated_dims(dims, plan.positions, inputs // plan.positions)
    trees = Trees(dims, np.zeros((len(dims), 2**plan.depth - 1), np.int64))
    table = np.zeros((plan.codebooks, 2**plan.depth, outputs), np.int32)
    table[:, 1] = 2**plan.table_bits - 1
    finish = layer.activation or Rescale(0, np.zeros(outputs, np.int32))
    put_in_place(layer, plan, Unit(inputs, layer.input_type, trees, table, plan.table_bits, finish))


def set_hardware_options(node: onnx.NodeProto, options: LayerConfig, backend: str) -> None:
    folding = {"S": options.S or 1, "E": options.E or 1}
    set_attributes(node, preferred_impl_style=backend, ram_style=options.ram_style, **folding)
    # The folding pass leaves alone what the user chose.
    write_notes(node, fixed_S=options.S or 0, fixed_E=options.E or 0)


def unit_node(model: ModelWrapper, source: str, result: str, unit: Unit) -> onnx.NodeProto:
    """A node that is in no graph yet. Its constants are in the model."""
    tensors = [f"{result}_{role}" for role in ("table", "dims", "values", "finish")]
    node = onnx.helper.make_node(
        "LUTMU", [source, *tensors], [result], domain=OP_DOMAIN, backend="fpgadataflow"
    )
    write_unit(model, LUTMU(node), unit)
    return node


def put_in_place(layer: ExactLayer, plan: LayerPlan, unit: Unit) -> None:
    unit = replace(unit, window_positions=layer.window_positions)
    node = unit_node(layer.model, layer.inputs[0], layer.outputs[0], unit)
    node.name, node.doc_string = plan.name.replace("MVAU", "LUTMU"), layer.node.doc_string
    set_attributes(node, numInputVectors=layer.attribute("numInputVectors", [1]))
    copy_notes(layer.node, node)
    set_hardware_options(node, plan.options, plan.backend)
    layer.node.CopyFrom(node)
