"""Small edits of nodes and graphs."""

from typing import Any

import numpy as np
import onnx
from qonnx.core.datatype import BaseDataType, DataType
from qonnx.core.modelwrapper import ModelWrapper

QONNX_DOMAIN = "qonnx.custom_op.general"


def attribute_of(node: onnx.NodeProto, name: str, default: Any = None) -> Any:
    for stored in node.attribute:
        if stored.name == name:
            value = onnx.helper.get_attribute_value(stored)
            return value.decode() if isinstance(value, bytes) else value
    return default


def attributes_of(node: onnx.NodeProto) -> dict[str, Any]:
    return {stored.name: attribute_of(node, stored.name) for stored in node.attribute}


def set_attributes(node: onnx.NodeProto, **values: Any) -> None:
    for stale in [stored for stored in node.attribute if stored.name in values]:
        node.attribute.remove(stale)
    node.attribute.extend(onnx.helper.make_attribute(*pair) for pair in values.items())


def integer_type(lowest: int, highest: int) -> BaseDataType:
    """The narrowest type of two bits or more that holds this range."""
    if lowest >= 0:
        return DataType[f"UINT{max(2, highest.bit_length())}"]
    return DataType[f"INT{max(2, max(-lowest - 1, highest).bit_length() + 1)}"]


def remove_dead_nodes(model: ModelWrapper) -> None:
    wanted, nodes = {output.name for output in model.graph.output}, model.graph.node
    for place in reversed(range(len(nodes))):
        if wanted.intersection(nodes[place].output):
            wanted.update(nodes[place].input)
        else:
            del nodes[place]


def bypass(model: ModelWrapper, node: onnx.NodeProto) -> None:
    """Remove a node, and give its readers the stream that it read."""
    source = next(name for name in node.input if model.get_initializer(name) is None)
    for reader in model.find_consumers(node.output[0]):
        reader.input[:] = [source if name == node.output[0] else name for name in reader.input]
    model.graph.node.remove(node)


def new_constant(model: ModelWrapper, values: Any, kind: Any = np.float32) -> str:
    name = model.make_new_valueinfo_name()
    model.set_initializer(name, np.asarray(values, kind))
    return name
