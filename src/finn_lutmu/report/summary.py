"""The content of report/lutmu.json. docs/report.md describes it."""

import math
import re
from typing import Any

import onnx
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.finn_compat import OP_DOMAIN
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.channels import find_streams
from finn_lutmu.graph.layers import (
    ENCODER_SUFFIX,
    display_name,
    matrix_layers,
    read_note,
    source_name,
)
from finn_lutmu.graph.ops import plain_type
from finn_lutmu.graph.performance import RESOURCE_KEYS, cycles_by_node, hardware_ops, resources_of

REPORT_VERSION = 1
_INSERTED = ("StreamingFIFO", "StreamingDataWidthConverter")
_UNIT_KEYS = (
    "codebooks",
    "tree_depth",
    "table_bits",
    "S",
    "E",
    "ram_style",
    "error",
    "damage",
    "shares_trees",
)


def describe_host_nodes(network: ModelWrapper) -> list[dict[str, str]]:
    """The nodes outside the hardware, which no frame rate or resource figure covers."""
    graph = BatchGraph(network)
    before = graph.ops_for(
        op.outputs[0] for op in graph.ops if op.node.domain.startswith(OP_DOMAIN)
    )
    return [
        {
            "name": op.node.name,
            "op_type": op.node.op_type,
            "source": source_name(op.node),
            "place": "before" if op in before else "after",
        }
        for op in graph.ops
        if not op.node.domain.startswith(OP_DOMAIN)
    ]


def _ops_by_layer(dataflow: ModelWrapper) -> dict[str, Any]:
    ops = hardware_ops(dataflow).values()
    return {display_name(op.onnx_node): op for op in ops if read_note(op.onnx_node, "layer")}


def _counted(op: Any, *prefixes: str) -> list[tuple[int, list[int]]]:
    """FINN's counts, each with the widths in its key, such as op_mac_4bx4b or param_table_4b."""
    return [
        (int(count), [int(width) for width in re.findall(r"(\d+)b", key)])
        for key, count in op.get_op_and_param_counts().items()
        if key.startswith(prefixes)
    ]


def _addend_bits(widths: list[int]) -> int:
    """The width of a table entry, or of a product. A 1-bit factor adds nothing to it."""
    return max(widths) if min(widths) == 1 else sum(widths)


def _costs(op: Any, part: str) -> dict[str, Any]:
    """What one matrix layer takes for one frame."""
    added, stored = _counted(op, "op_mac", "op_add"), _counted(op, "param_weight", "param_table")
    additions = sum(count for count, _ in added)
    return {
        "cycles": int(op.get_exp_cycles()),
        "multiplications": sum(count for count, _ in _counted(op, "op_mac")),
        "additions": additions,
        "parameter_bits": sum(n * widths[0] for n, widths in stored + _counted(op, "param_split")),
        "bits_read": sum(additions * widths[0] for _, widths in stored),
        "adder_bits": sum(count * _addend_bits(widths) for count, widths in added),
        "resources": {**resources_of(op, part), "source": "estimate"},
    }


def _unit_entries(node: onnx.NodeProto, op: Any) -> dict[str, Any]:
    if plain_type(node) != "LUTMU":
        return dict.fromkeys(_UNIT_KEYS)
    shape = op.unit_shape()
    values = shape.codebooks, shape.depth, shape.table_bits, shape.S, shape.E, shape.ram_style
    return dict(
        zip(
            _UNIT_KEYS,
            (*values, read_note(node, "error"), read_note(node, "damage"), shape.positions > 1),
            strict=True,
        )
    )


def _encoder_entry(name: str, built: dict[str, Any], part: str) -> dict[str, Any]:
    if name not in built:
        return {}
    node, resources = built[name].onnx_node.name, _costs(built[name], part)["resources"]
    return {"encoder": {"name": name, "node": node, "resources": resources}}


def describe_layers(
    network: ModelWrapper, dataflow: ModelWrapper, baseline: ModelWrapper, part: str
) -> list[dict[str, Any]]:
    built, exact, streams = _ops_by_layer(dataflow), _ops_by_layer(baseline), find_streams(network)
    layers = []
    for node in matrix_layers(network):
        name, replaced = display_name(node), plain_type(node) == "LUTMU"
        outputs = network.get_tensor_shape(node.output[0])[-1]
        layers.append(
            {
                "name": name,
                "source": source_name(node),
                "node": built[name].onnx_node.name if name in built else None,
                "replaced": replaced,
                "reason": None if replaced else read_note(node, "reason", "FINN did not map it"),
                "outputs": outputs,
                "outputs_unpruned": read_note(node, "outputs", outputs),
                "pruning_blocked_by": streams[node.output[0]].blockers,
                **_unit_entries(node, built.get(name)),
                **(_costs(built[name], part) if name in built else {"cycles": None}),
                "mvau": _costs(exact[name], part) if name in exact else None,
                **_encoder_entry(name + ENCODER_SUFFIX, built, part),
            }
        )
    return layers


def describe_design(dataflow: ModelWrapper, part: str, clock_ns: float) -> dict[str, Any]:
    cycles = cycles_by_node(dataflow)
    bottleneck = max(cycles, key=cycles.__getitem__)
    # FINN inserts FIFOs and converters only on its way to Vivado, and never into the MVAU design.
    ops = (op for name, op in hardware_ops(dataflow).items() if not name.startswith(_INSERTED))
    parts = [resources_of(op, part) for op in ops]
    return {
        "source": "estimate",
        "frames_per_second": math.floor(1e9 / clock_ns / cycles[bottleneck]),
        "cycles": cycles[bottleneck],
        "bottleneck": bottleneck,
        **{key: sum(resources[key] for resources in parts) for key in RESOURCE_KEYS},
    }
