"""Tidies a model as its exporter wrote it: every shape known, and every constant worked out."""

import ast
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import onnx
from onnx import numpy_helper
from qonnx.core.datatype import BaseDataType, DataType
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.graph.batches import BatchGraph, input_name
from finn_lutmu.graph.channels_first import RestoreChannelsFirst
from finn_lutmu.graph.layers import has_hardware_layers, source_name
from finn_lutmu.graph.ops import class_of, is_a
from finn_lutmu.graph.ops.elementwise import Identity
from finn_lutmu.graph.ops.quantisers import Dequantise, IntegerQuantiser, SignQuantiser, Truncation
from finn_lutmu.graph.ops.source_only import Cast, Dropout, ShapeOf
from finn_lutmu.graph.ops.structural import Reshape
from finn_lutmu.graph.rewriter import QONNX_DOMAIN, attribute_of, integer_type, remove_dead_nodes
from finn_lutmu.graph.single_node import SingleNode, opset_of
from finn_lutmu.util.errors import LutmuError, one_line

NORMALISED = (
    "lutmu_normalised"  # metadata: the nodes are ours, and name the user's that they came from
)


class Quantised(NamedTuple):
    """A constant that is `step` times integers of this type."""

    step: np.ndarray  # of the constant's own shape
    datatype: BaseDataType


def _name_for_users(node: onnx.NodeProto) -> str:
    """torch's newer exporter numbers its nodes, and keeps the module's path apart."""
    notes = {entry.key: entry.value for entry in getattr(node, "metadata_props", ())}
    with suppress(KeyError, ValueError, SyntaxError, IndexError, TypeError):
        if module := ast.literal_eval(notes["pkg.torch.onnx.name_scopes"])[-2]:
            return f"'{node.name}' ({node.op_type}, in module {module})"
    return f"'{node.name or node.output[0]}' ({node.op_type})"


def _quantisation(
    node: onnx.NodeProto, inputs: list[np.ndarray], result: np.ndarray
) -> Quantised | None:
    if not is_a(node, IntegerQuantiser, SignQuantiser, Dequantise):
        return None
    step = inputs[1]
    if is_a(node, Dequantise) and step.size > 1:
        step = step.reshape(
            -1, *[1] * (result.ndim - 1 - attribute_of(node, "axis", 1) % result.ndim)
        )
    step = np.broadcast_to(step, result.shape)
    if not (step > 0).all():
        return None
    levels = result / step
    if not np.allclose(levels, np.rint(levels), rtol=1e-5, atol=1e-3):  # a fractional zero point
        return None
    lowest, highest = round(float(levels.min())), round(float(levels.max()))
    if is_a(node, IntegerQuantiser) and not inputs[2].any():
        bits, signed = int(inputs[3].item()), attribute_of(node, "signed")
        name = "BIPOLAR" if signed and bits == 1 else f"{'INT' if signed else 'UINT'}{max(bits, 2)}"
        return Quantised(step, DataType[name])
    if is_a(node, SignQuantiser):
        return Quantised(step, DataType["BIPOLAR"])
    return Quantised(step, integer_type(lowest, highest))


def _passes_input_on(node: onnx.NodeProto, inputs: list[np.ndarray], result: np.ndarray) -> bool:
    if is_a(node, Cast):
        return inputs[0].dtype == result.dtype
    if is_a(node, Reshape):
        return inputs[0].shape == result.shape
    return is_a(node, Identity, Dropout)


def _run(model: ModelWrapper, node: onnx.NodeProto, inputs: list[np.ndarray]) -> list[np.ndarray]:
    try:
        return SingleNode(model, node)(dict(zip(filter(None, node.input), inputs, strict=True)))
    except Exception as error:  # onnxruntime and qonnx raise types of their own
        raise LutmuError(
            f"layer {source_name(node)} does not run in onnxruntime or qonnx: {one_line(error)}. "
            "Replace it, and export the model again."
        ) from None


def fold_constants(source: ModelWrapper) -> tuple[ModelWrapper, dict[str, Quantised]]:
    """A copy without the nodes that compute constants or nothing, and its quantised constants.

    It runs the model once, as ONNX's shape inference gives up on shapes that are computed.
    Each node keeps the name that the user knows, for `source_name`.
    """
    model, _ = RestoreChannelsFirst().apply(ModelWrapper(source.model, make_deepcopy=True))
    graph, entry = model.graph, input_name(model)
    values = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}
    constants, stored, outputs = set(values), set(values), {output.name for output in graph.output}
    kind = model.get_tensor_valueinfo(entry).type.tensor_type.elem_type
    values[entry] = np.zeros(
        model.get_tensor_shape(entry), onnx.helper.tensor_dtype_to_np_dtype(kind)
    )
    quantised: dict[str, Quantised] = {}
    aliases: dict[str, str] = {}
    kept, is_ours = [], model.get_metadata_prop(NORMALISED)
    for node in graph.node:
        if not (is_ours or node.doc_string.startswith(f"'{node.name}' (")):
            node.doc_string = _name_for_users(node)
        if is_a(node, IntegerQuantiser, SignQuantiser, Truncation):
            node.domain = QONNX_DOMAIN
        node.input[:] = [aliases.get(name, name) for name in node.input]
        names = list(filter(None, node.input))
        if missing := set(names) - values.keys():
            raise LutmuError(
                f"layer {source_name(node)} reads '{min(missing)}', which nothing before it "
                "writes. Export the model again."
            )
        inputs = [values[name] for name in names]
        results = _run(model, node, inputs)
        values.update(zip(filter(None, node.output), results, strict=True))
        if constants.issuperset(names) or is_a(node, ShapeOf):
            constants.update(node.output)
            if found := _quantisation(node, inputs, results[0]):
                quantised[node.output[0]] = found
            elif class_of(node).moves_values and names[0] in quantised:
                step, datatype = quantised[names[0]]
                moved = _run(model, node, [np.ascontiguousarray(step), *inputs[1:]])[0]
                quantised[node.output[0]] = Quantised(moved, datatype)
        elif _passes_input_on(node, inputs, results[0]) and node.output[0] not in outputs:
            aliases[node.output[0]] = names[0]
        else:
            if class_of(node) is Reshape and not node.domain and opset_of(model) >= 5:
                shape = f"{node.output[0]}_shape"
                values[shape] = np.array(results[0].shape, np.int64)
                constants.add(shape)
                node.op_type, node.input[1:] = "Reshape", [shape]
                del node.attribute[:]
            kept.append(onnx.NodeProto.FromString(node.SerializeToString()))

    del graph.node[:]
    graph.node.extend(kept)
    remove_dead_nodes(model)
    used = dict.fromkeys(
        name for node in graph.node for name in (*node.input, *node.output) if name
    )
    new = (name for name in used if name in constants and name not in stored)
    graph.initializer.extend(numpy_helper.from_array(values[name], name) for name in new)
    _describe_tensors(graph, {name: values[name] for name in used}, entry)
    return model, quantised


def runnable(model: ModelWrapper) -> BatchGraph:
    """Any model, as its exporter wrote it or as a build left it, ready for batches."""
    return BatchGraph(model if has_hardware_layers(model) else fold_constants(model)[0])


def _describe_tensors(graph: onnx.GraphProto, values: dict[str, np.ndarray], entry: str) -> None:
    def described(name: str) -> onnx.ValueInfoProto:
        kind = onnx.helper.np_dtype_to_tensor_dtype(values[name].dtype)
        return onnx.helper.make_tensor_value_info(name, kind, values[name].shape)

    outputs = [output.name for output in graph.output]
    inner = [name for name in values if name not in (entry, *outputs)]
    for field, names in (
        (graph.input, [entry]),
        (graph.output, outputs),
        (graph.value_info, inner),
    ):
        del field[:]
        field.extend(map(described, names))
    for place in reversed(range(len(graph.initializer))):
        if graph.initializer[place].name not in values:
            del graph.initializer[place]
