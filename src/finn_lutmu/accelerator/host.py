"""What a host must do around a design: scale and order its inputs, and rescale its outputs."""

import math
from dataclasses import asdict
from itertools import permutations
from typing import Any

import numpy as np
import torch
from qonnx.core.datatype import DataType

from finn_lutmu.custom_op.columns import spare_bits
from finn_lutmu.custom_op_rtl.accelerator.pynq_driver import column_bytes
from finn_lutmu.eda import streams
from finn_lutmu.graph.affine import Affine
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.frames import as_trained
from finn_lutmu.graph.layers import lasting_name
from finn_lutmu.graph.ops import plain_type
from finn_lutmu.graph.ops.base import Op
from finn_lutmu.graph.ops.columns import TableColumns
from finn_lutmu.graph.ops.structural import Reshape, Transpose
from finn_lutmu.graph.windows import unfolded
from finn_lutmu.tasks.input_port import InputPort, data_record, host_scaling
from finn_lutmu.tasks.outputs import score_tensor
from finn_lutmu.util.errors import LutmuError

Port = dict[str, Any]  # an entry of the manifest's `inputs` or `outputs`


def port_tensor(graph: BatchGraph, port: Port) -> str:
    """The tensor of the whole network that a port carries."""
    name, _, output = port["node"].partition(":")
    for op in graph.ops:
        if op.node.domain and lasting_name(op.node) == name:
            return op.outputs[int(output)] if output else op.inputs[0]
    raise LutmuError(
        f"accelerator/ belongs to another model: this one has no node {name}. Build again."
    )


def holds_class(graph: BatchGraph, tensor: str) -> bool:
    """Whether the hardware has picked the class, so that the tensor is its number."""
    producer = graph.producer(tensor)
    return producer is not None and plain_type(producer.node) == "LabelSelect"


def port_words(values: np.ndarray, port: Port) -> np.ndarray:
    """A batch of a port's tensor as (frames, words, bytes)."""
    if columns := port.get("columns"):
        codes = values.astype(np.int64) >> spare_bits(columns)
        return column_bytes(codes, port).reshape(len(values), port["words"], port["word_bytes"])
    words = streams.pack_bytes(values, DataType[port["datatype"]], port["elements"])
    return words.reshape(len(values), port["words"], words.shape[1])


def _shape(graph: BatchGraph, tensor: str) -> list[int]:
    return list(graph.model.get_tensor_shape(tensor)[1:]) or [1]


def _axes(shape: list[int], order: np.ndarray) -> list[int] | None:
    """The transposition of a tensor of this shape that puts its elements in this order."""
    indices = np.arange(math.prod(shape)).reshape(shape)
    for axes in permutations(range(len(shape))):
        if np.array_equal(indices.transpose(axes).ravel(), order.ravel()):
            return list(axes)
    return None


def _one_period(values: np.ndarray, shape: list[int]) -> list[float]:
    """One value, one for each channel, or one for each element: the shortest that repeats."""
    flat = values.astype(np.float32).ravel()
    period = next(n for n in (1, shape[-1], flat.size) if (flat.reshape(-1, n) == flat[:n]).all())
    return flat[:period].tolist()


def _types(ops: list[Op]) -> list[str]:
    return [plain_type(op.node) for op in ops]


def _layout(shape: list[int], channels_last: bool) -> str | None:
    if channels_last:
        return {1: "C", 2: "WC", 3: "HWC"}.get(len(shape))
    return {1: "C", 2: "HW", 3: "CHW" if shape[0] <= shape[-1] else "HWC"}.get(len(shape))


def _describe_input(graph: BatchGraph, tensor: str) -> Port:
    """Element i of the port is `(stored / divisor - mean[i % n]) / std[i % n]`.

    Transposed by `axes` and reshaped, the port's tensor is the model's input. If the host has more
    to do than that, `host_ops` names its nodes, `axes` and `scaling` are None, and `model_scaling`
    comes before those nodes.
    """
    shape, model_shape = _shape(graph, tensor), _shape(graph, graph.input)
    reader = next(op for op in graph.ops if tensor in op.inputs)
    scaling, built_in = host_scaling(graph.model), InputPort.of(graph.model)
    entry: Port = {
        "shape": shape,
        "layout": _layout(shape, not isinstance(reader, Reshape)),
        "model_tensor": graph.input,
        "model_shape": model_shape,
        "model_scaling": asdict(scaling),
        "built_in_scaling": asdict(built_in.scaling) if built_in else None,
        "columns": None,
    }
    ops, axes = graph.ops_for([tensor]), None
    if all(isinstance(op, Reshape | Transpose) for op in ops):
        places = torch.arange(math.prod(model_shape)).reshape(1, *model_shape)
        source = unfolded(*graph.trace(places, [tensor])).numpy().ravel()  # of the port's elements
        axes = _axes(shape, np.argsort(source))
    if axes is None:
        return entry | {"axes": None, "scaling": None, "host_ops": _types(ops)}

    mean, std = (
        _one_period(np.broadcast_to(values, model_shape).ravel()[source], shape)
        for values in scaling.per_channel(tuple(model_shape))
    )
    in_port_order = {"divisor": scaling.divisor, "mean": mean, "std": std}
    return entry | {"axes": axes, "scaling": in_port_order, "host_ops": []}


def _ops_after(graph: BatchGraph, tensor: str) -> list[Op]:
    reached, ops = {tensor}, []
    for op in graph.ops:
        if reached.intersection(op.inputs):
            reached.update(op.outputs)
            ops.append(op)
    return ops


def _describe_output(graph: BatchGraph, tensor: str) -> Port:
    """Element i of the port stands for `value * scale[i % n] + bias[i % n]`.

    Transposed by `axes` and reshaped, that is `model_tensor`. `host_ops` names the nodes between
    it and the model's outputs, such as a Softmax.
    """
    shape, is_class = _shape(graph, tensor), holds_class(graph, tensor)
    outputs = {output.name for output in graph.model.graph.output}
    value, axes = Affine.identity([1, *shape]), list(range(len(shape)))
    while tensor not in outputs:
        readers = [op for op in graph.ops if tensor in op.inputs]
        further = value.through(readers[0]) if len(readers) == 1 else None
        if further is None or (moved := _axes(shape, further.order)) is None:
            break
        value, axes, tensor = further, moved, readers[0].outputs[0]

    content = "values"
    if is_class:
        content = "class"
    elif data_record(graph.model).get("task") == "classes" and tensor == score_tensor(graph):
        content = "scores"
    return {
        "shape": shape,
        "layout": _layout(shape, True),
        "content": content,
        "model_tensor": tensor,
        "model_shape": _shape(graph, tensor),
        "axes": axes,
        "scale": _one_period(value.scale, shape),
        "bias": _one_period(value.bias, shape),
        "host_ops": [] if tensor in outputs else _types(_ops_after(graph, tensor)),
    }


def _describe_columns(graph: BatchGraph, head: TableColumns, port: Port) -> Port:
    """A table's port. Its columns are packed, or else each is an element of the stream."""
    record, columns = data_record(graph.model), head.op.columns
    words, places = np.divmod(np.arange(len(columns)), port["elements"])
    starts = 8 * port["word_bytes"] * words + port["bits"] * places
    if port["datatype"] == "BINARY":
        starts = np.cumsum([0, *(column["bits"] for column in columns[:-1])])
    names = record.get("input_columns") or [None] * len(columns)
    laid_out = [
        {"name": name, "first_bit": first, **column}
        for name, first, column in zip(names, starts.tolist(), columns, strict=True)
    ]
    return _describe_input(graph, head.inputs[0]) | {"columns": laid_out}


def describe_port(graph: BatchGraph, port: Port) -> Port:
    """What an input or an output means. A large frame is followed at the size that was trained."""
    tensor, describe = (
        port_tensor(graph, port),
        _describe_output if ":" in port["node"] else _describe_input,
    )
    if "words" in port and isinstance(head := graph.producer(tensor), TableColumns):
        return _describe_columns(graph, head, port)
    entry = describe(BatchGraph(as_trained(graph.model)), tensor)
    return entry | {
        "shape": _shape(graph, tensor),
        "model_shape": _shape(graph, entry["model_tensor"]),
    }
