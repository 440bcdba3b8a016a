"""Cuts one layer out of a dataflow partition, so that it can be built and measured alone."""

import copy

import onnx
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.layers import display_name
from finn_lutmu.graph.ops.matrix import EncoderLayer
from finn_lutmu.graph.ops.spatial import Padding, WindowGenerator


def layer_alone(dataflow: ModelWrapper, name: str) -> ModelWrapper:
    """The layer with its window, padding and encoder. Its tensors keep their names."""
    model = copy.deepcopy(dataflow)
    graph = BatchGraph(model)
    chain = [next(op for op in graph.ops if display_name(op.node) == name)]
    while isinstance(
        op := graph.producer(chain[0].inputs[0]), EncoderLayer | Padding | WindowGenerator
    ):
        chain.insert(0, op)
    keep_only(model, [op.node for op in chain])
    return model


def keep_only(model: ModelWrapper, kept: list[onnx.NodeProto]) -> None:
    """The first of these nodes gets the graph's input, and the last its output."""
    graph, nodes = model.graph, copy.deepcopy(kept)
    ends = [
        copy.deepcopy(model.get_tensor_valueinfo(t))
        for t in (nodes[0].input[0], nodes[-1].output[0])
    ]
    known = (*graph.value_info, *graph.input, *graph.output)
    inner = [copy.deepcopy(info) for info in known if info not in ends]
    fields = graph.node, graph.input, graph.output, graph.value_info
    for field, entries in zip(fields, (nodes, ends[:1], ends[1:], inner), strict=True):
        del field[:]
        field.extend(entries)
