"""A network's matrix layers, and notes that follow each through FINN's renaming."""

from typing import Any

import onnx
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.graph.ops import plain_type
from finn_lutmu.graph.rewriter import attribute_of

TRAINING_RECORD = "lutmu_training"  # the model's metadata on its fine-tuning, in JSON
ENCODER_SUFFIX = "_encoder"  # after a layer's name, for its encoders once they stand apart

_MATRIX_TYPES = {"MVAU", "LUTMU", "VVAU", "MatMul", "XnorPopcountMatMul", "Gemm", "Conv"}
_PREFIX = "lutmu_"  # FINN copies attributes that it does not know when it specialises a node


def matrix_layers(model: ModelWrapper) -> list[onnx.NodeProto]:
    return [node for node in model.graph.node if plain_type(node) in _MATRIX_TYPES]


def lookup_nodes(model: ModelWrapper) -> list[onnx.NodeProto]:
    return [node for node in model.graph.node if plain_type(node) == "LUTMU"]


def unit_nodes(model: ModelWrapper) -> list[onnx.NodeProto]:
    """The LUT-MUs, and the encoders that stand apart from theirs."""
    return [node for node in model.graph.node if plain_type(node) in ("LUTMU", "LUTMUEncoder")]


def read_note(node: onnx.NodeProto, key: str, default: Any = None) -> Any:
    return attribute_of(node, _PREFIX + key, default)


def write_notes(node: onnx.NodeProto, **notes: str | int | float) -> None:
    for key, value in notes.items():
        for stale in [entry for entry in node.attribute if entry.name == _PREFIX + key]:
            node.attribute.remove(stale)
        node.attribute.append(onnx.helper.make_attribute(_PREFIX + key, value))


def copy_notes(source: onnx.NodeProto, target: onnx.NodeProto) -> None:
    target.attribute.extend(entry for entry in source.attribute if entry.name.startswith(_PREFIX))


def display_name(node: onnx.NodeProto) -> str:
    """The name that options and reports use: a layer's name when it was first seen."""
    return read_note(node, "layer", node.name)


def find_layer(model: ModelWrapper, name: str) -> onnx.NodeProto:
    return next(node for node in matrix_layers(model) if display_name(node) == name)
