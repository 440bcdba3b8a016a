"""An op that hides another from FINN's conversion, so that it stays on the host as it is.

FINN would give hardware to single float ops among the host's, and then fail to partition the
graph. These nodes exist only from step_lutmu_streamline to step_lutmu_substitute.
"""

from typing import Any

import numpy as np
import onnx
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.core.onnx_exec import execute_node
from qonnx.custom_op.base import CustomOp
from qonnx.custom_op.registry import getCustomOp

_ATTRIBUTES = ("host_op_type", "host_domain", "host_opset")


def hide(node: onnx.NodeProto, opset: int) -> None:
    values = node.op_type, node.domain, opset
    node.attribute.extend(map(onnx.helper.make_attribute, _ATTRIBUTES, values))
    node.op_type, node.domain = Host.__name__, __name__


def is_hidden(node: onnx.NodeProto) -> bool:
    return node.domain == __name__


def uncovered(node: onnx.NodeProto) -> onnx.NodeProto:
    """A copy of the node as it was."""
    original, hidden = onnx.NodeProto(), {entry.name: entry for entry in node.attribute}
    original.CopyFrom(node)
    original.op_type, original.domain = (hidden[name].s.decode() for name in _ATTRIBUTES[:2])
    del original.attribute[:]
    original.attribute.extend(entry for name, entry in hidden.items() if name not in _ATTRIBUTES)
    return original


class Host(CustomOp):
    def get_nodeattr_types(self) -> dict[str, tuple]:
        return {"host_opset": ("i", True, 0)}

    def make_shape_compatible_op(self, model: ModelWrapper) -> Any:
        node = uncovered(self.onnx_node)
        return getCustomOp(node).make_shape_compatible_op(model) if node.domain else node

    def infer_node_datatype(self, model: ModelWrapper) -> None:
        """Its outputs keep the types that they had."""

    def execute_node(self, context: dict[str, np.ndarray], graph: Any) -> None:
        opset = self.get_nodeattr("host_opset")
        execute_node(uncovered(self.onnx_node), context, graph, opset_version=opset)

    def verify_node(self) -> list[str]:
        return []


custom_op = {Host.__name__: Host}  # where qonnx looks for the ops of this domain
