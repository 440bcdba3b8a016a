"""The cycles and FINN's estimates for the specialised nodes of a graph."""

import math
import re
from typing import Any

import onnx
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu.finn_compat import OP_DOMAIN
from finn_lutmu.graph.axes import axes_of, cycles_in_turn, cycles_whole
from finn_lutmu.graph.layers import matrix_layers, notes_of
from finn_lutmu.graph.ops import is_a
from finn_lutmu.graph.ops.matrix import LookupLayer
from finn_lutmu.graph.ops.spatial import Padding, Pool, Upsampling, WindowGenerator
from finn_lutmu.graph.ops.structural import Concat
from finn_lutmu.graph.rewriter import attribute_of

_RESOURCE_KEYS = {"lut": "LUT", "bram18": "BRAM_18K", "uram": "URAM", "dsp": "DSP"}


def hardware_ops(model: ModelWrapper) -> dict[str, Any]:
    nodes = (node for node in model.graph.node if node.domain.startswith(f"{OP_DOMAIN}."))
    return {node.name: getCustomOp(node) for node in nodes}


def cycles_of(op: Any) -> int:
    """For a frame. An MVAU that the whole design folds wider than FINN can has them in a note."""
    return notes_of(op.onnx_node).get("cycles") or int(op.get_exp_cycles())


def cycles_by_node(model: ModelWrapper) -> dict[str, int]:
    """For a frame, in the design that the graph is folded for: FINN's, or the whole one in RTL."""
    ours = all(map(_is_for_whole_design, matrix_layers(model)))
    return {
        name: (ours and _own_cycles(model, op.onnx_node)) or cycles_of(op)
        for name, op in hardware_ops(model).items()
    }


def _is_for_whole_design(layer: onnx.NodeProto) -> bool:
    if is_a(layer, LookupLayer):
        return layer.op_type.endswith("_rtl")
    return bool(notes_of(layer).get("whole_design"))


def _is_widest_pool(node: onnx.NodeProto) -> bool:
    """FINN's then reads a pixel of a window in each cycle, and ours can take the window whole."""
    return is_a(node, Pool) and attribute_of(node, "PE") == attribute_of(node, "Channels")


def _own_cycles(model: ModelWrapper, node: onnx.NodeProto) -> int | None:
    """Those of a node whose stage in the whole design needs fewer than FINN's own."""
    if is_a(node, Concat, Upsampling) or _is_widest_pool(node):
        return math.prod(model.get_tensor_shape(node.output[0])[:-1])
    if not is_a(node, Padding, WindowGenerator):
        return None
    rows, columns = axes_of(model, node)
    words = model.get_tensor_shape(node.input[0])[-1] // attribute_of(node, "SIMD", 1)
    if is_a(node, Padding):
        return words * rows.size * columns.size
    if attribute_of(node, "parallel_window") or _is_widest_pool(
        model.find_consumer(node.output[0])
    ):
        return cycles_whole(rows, columns)
    return words * cycles_in_turn(rows, columns)


def resources_of(op: Any, part: str) -> dict[str, int]:
    estimate = op.node_res_estimation(part)
    return {ours: round(estimate[finns]) for ours, finns in _RESOURCE_KEYS.items()}


def _counted(op: Any, *prefixes: str) -> list[tuple[int, list[int]]]:
    """FINN's counts, each with the widths in its key, such as op_mac_4bx4b or param_weight_4b."""
    return [
        (int(count), [int(width) for width in re.findall(r"(\d+)b", key)])
        for key, count in op.get_op_and_param_counts().items()
        if key.startswith(prefixes)
    ]


def work_of(op: Any) -> dict[str, int]:
    """A matrix layer's operations for one frame, and the bits that it stores, reads and adds."""
    stored = sum(n * widths[0] for n, widths in _counted(op, "param_weight", "param_split"))
    if is_a(op.onnx_node, LookupLayer):
        shape, products = op.unit_shape(), 0
        additions, stored = shape.vectors * shape.reads, stored + shape.table_size_bits
        read = added = shape.vectors * int(shape.widths.sum())
    else:
        products, widths = _counted(op, "op_mac")[0]
        _, (bits,) = _counted(op, "param_weight")[0]
        # A 1-bit factor adds nothing to the width of a product.
        added = products * (max(widths) if min(widths) == 1 else sum(widths))
        additions, read = products, products * bits
    return {
        "multiplications": products,
        "additions": additions,
        "parameter_bits": stored,
        "bits_read": read,
        "adder_bits": added,
    }
