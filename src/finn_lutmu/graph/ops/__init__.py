"""Each op that the plugin understands, described once: batches, gradients and channels."""

import onnx
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.graph.ops import (  # noqa: F401
    columns,
    elementwise,
    matrix,
    quantisers,
    source_only,
    spatial,
    standard,
    structural,
)
from finn_lutmu.graph.ops.base import KNOWN_OPS, Op


def plain_type(node: onnx.NodeProto) -> str:
    return node.op_type.removesuffix("_hls").removesuffix("_rtl")


def class_of(node: onnx.NodeProto) -> type[Op]:
    return KNOWN_OPS.get(plain_type(node), Op)


def is_a(node: onnx.NodeProto | None, *classes: type[Op]) -> bool:
    """Whether one of these classes, or a subclass, describes the node."""
    return node is not None and issubclass(class_of(node), classes)


def describe(model: ModelWrapper, node: onnx.NodeProto) -> Op:
    return class_of(node)(model, node)
