"""A network's matrix layers, and notes that follow each through FINN's renaming."""

import json
from typing import TYPE_CHECKING, Any, cast

import onnx
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.finn_compat.notes import PREFIX, Notes
from finn_lutmu.graph.ops import class_of, is_a
from finn_lutmu.graph.ops.matrix import ExactLayer, LookupLayer
from finn_lutmu.graph.ops.quantisers import Quantiser
from finn_lutmu.graph.ops.spatial import DepthwiseLayer
from finn_lutmu.graph.rewriter import attribute_of, set_attributes

if TYPE_CHECKING:
    from typing_extensions import Unpack

# The model's metadata on how its data is read. With it, every later step and `lutmu eval` follow
# what was decided on the source model.
DATA_RECORD = "lutmu_data"
TRAINING_RECORD = "lutmu_training"  # the model's metadata on its fine-tuning, in JSON
GOAL_RECORD = "lutmu_goal"  # the same on its training towards a goal
QUANTISED_BITS = "lutmu_quantised"  # metadata: the option `quantise`, if the source was float
CLASS_LABELS = "lutmu_class_labels"  # metadata: a JSON list, if the source model has its own
ENCODER_SUFFIX = "_encoder"  # after a layer's name, for its encoders as a separate node

_SOURCE = "lutmu_source"


def drop_metadata(model: ModelWrapper, *keys: str) -> None:
    # qonnx keeps it in the graph, and its older releases in the model.
    for entries in (model.model.metadata_props, getattr(model.graph, "metadata_props", [])):
        for entry in [entry for entry in entries if entry.key in keys]:
            entries.remove(entry)


def metadata_of(model: ModelWrapper) -> dict[str, str]:
    entries = *model.model.metadata_props, *getattr(model.graph, "metadata_props", [])
    return {entry.key: entry.value for entry in entries}


def copy_metadata(source: ModelWrapper, target: ModelWrapper) -> None:
    for key, value in metadata_of(source).items():
        target.set_metadata_prop(key, value)


def training_record(model: ModelWrapper) -> dict[str, Any] | None:
    return json.loads(model.get_metadata_prop(TRAINING_RECORD) or "null")


def goal_record(model: ModelWrapper) -> dict[str, Any] | None:
    return json.loads(model.get_metadata_prop(GOAL_RECORD) or "null")


def is_grown(model: ModelWrapper) -> bool:
    """Whether it is trees that were grown on a table, so that there is no exact network."""
    return json.loads(model.get_metadata_prop(DATA_RECORD) or "{}").get("categories") is not None


def matrix_layers(model: ModelWrapper) -> list[onnx.NodeProto]:
    return [node for node in model.graph.node if class_of(node).is_matrix_layer]


def is_float(model: ModelWrapper) -> bool:
    """Whether no activation is quantised. Weights may be, as they are in a compressed file."""
    constants = {tensor.name for tensor in model.graph.initializer}
    for node in model.graph.node:
        if constants.issuperset(filter(None, node.input)):
            constants.update(node.output)
        elif node.domain.startswith("finn.") or is_a(node, Quantiser):
            return False
    weights = (node.input[1] for node in matrix_layers(model))
    return not any(model.get_tensor_datatype(name).is_integer() for name in weights)


def has_hardware_layers(model: ModelWrapper) -> bool:
    """Whether the model has been through step_convert_to_hw."""
    return any(is_a(node, ExactLayer, LookupLayer, DepthwiseLayer) for node in model.graph.node)


def lookup_nodes(model: ModelWrapper) -> list[onnx.NodeProto]:
    return [node for node in model.graph.node if class_of(node) is LookupLayer]


def is_approximate(model: ModelWrapper) -> bool:
    """Whether it is no longer the user's network: it has LUT-MUs, or a search has narrowed it."""
    return bool(lookup_nodes(model)) or any(
        notes_of(n).get("is_narrowed") for n in model.graph.node
    )


def unit_nodes(model: ModelWrapper) -> list[onnx.NodeProto]:
    """The LUT-MUs, and the encoders that are separate nodes."""
    return [node for node in model.graph.node if is_a(node, LookupLayer)]


def notes_of(node: onnx.NodeProto) -> Notes:
    names = (entry.name for entry in node.attribute if entry.name.startswith(PREFIX))
    return cast(Notes, {name.removeprefix(PREFIX): attribute_of(node, name) for name in names})


def write_notes(node: onnx.NodeProto, **notes: "Unpack[Notes]") -> None:
    set_attributes(node, **{PREFIX + key: value for key, value in notes.items()})


def copy_notes(source: onnx.NodeProto, target: onnx.NodeProto) -> None:
    target.attribute.extend(entry for entry in source.attribute if entry.name.startswith(PREFIX))


def display_name(node: onnx.NodeProto) -> str:
    """The name that options and reports use: a layer's name when it was first seen."""
    return notes_of(node).get("layer", node.name)


def lasting_name(node: onnx.NodeProto) -> str:
    """A name that a hardware node has both in the whole network and in FINN's partition of it."""
    return notes_of(node).get("origin") or display_name(node)


def source_name(node: onnx.NodeProto) -> str:
    """The node as the user's own model names it, as far as that is known."""
    if node.doc_string.startswith("'"):
        return node.doc_string
    return f"'{node.name}' ({node.op_type})" if node.name else f"(an added {node.op_type})"


def keep_source_names(model: ModelWrapper) -> None:
    """FINN makes new nodes of the matrix layers, but keeps their weights and the notes on them."""
    for node in matrix_layers(model):
        if node.doc_string:
            notes = [
                n for n in model.graph.quantization_annotation if n.tensor_name == node.input[1]
            ]
            for note in notes[:1]:
                note.quant_parameter_tensor_names.add(key=_SOURCE, value=node.doc_string)


def restore_source_names(model: ModelWrapper) -> None:
    names = {
        note.tensor_name: entry.value
        for note in model.graph.quantization_annotation
        for entry in note.quant_parameter_tensor_names
        if entry.key == _SOURCE
    }
    for node in matrix_layers(model):
        node.doc_string = names.get(node.input[1], node.doc_string)


def find_layer(model: ModelWrapper, name: str) -> onnx.NodeProto:
    return next(node for node in matrix_layers(model) if display_name(node) == name)
