"""The content of report/lutmu.json. docs/report.md describes it."""

from typing import Any

import onnx
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.finn_compat import OP_DOMAIN
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.channels import find_streams
from finn_lutmu.graph.layers import (
    ENCODER_SUFFIX,
    display_name,
    lasting_name,
    matrix_layers,
    notes_of,
    source_name,
)
from finn_lutmu.graph.ops import class_of, plain_type
from finn_lutmu.graph.ops.matrix import LookupLayer
from finn_lutmu.graph.ops.structural import Reshape
from finn_lutmu.graph.performance import (
    cycles_of,
    hardware_ops,
    resources_of,
    work_of,
)

_UNIT_KEYS = (
    *("codebooks", "tree_depth", "table_bits", "reads", "entry_bits", "S", "E", "ram_style"),
    *("error", "damage", "shares_trees"),
)


def describe_host_nodes(
    network: ModelWrapper, dataflow: ModelWrapper, left_to_host: list[str]
) -> list[dict[str, Any]]:
    """The nodes that the whole design's figures do not cover.

    Args:
        network: the whole network.
        dataflow: its partition.
        left_to_host: those nodes of the partition that only FINN's own design has in hardware.
    """
    graph = BatchGraph(network)
    in_finn = [op for op in graph.ops if op.node.domain.startswith(OP_DOMAIN)]
    before = graph.ops_for(op.outputs[0] for op in in_finn if op.is_matrix_layer)
    left = {lasting_name(node) for node in dataflow.graph.node if node.name in left_to_host}
    return [
        {
            "name": op.node.name,
            "op_type": op.node.op_type,
            "source": source_name(op.node) if op.node.doc_string else plain_type(op.node),
            "place": "before" if op in before else "after",
            "only_reshapes": isinstance(op, Reshape),
            "in_finn_design": op in in_finn,
        }
        for op in graph.ops
        if op not in in_finn or lasting_name(op.node) in left
    ]


def _ops_by_layer(dataflow: ModelWrapper | None) -> dict[str, Any]:
    ops = hardware_ops(dataflow).values() if dataflow else ()
    return {display_name(op.onnx_node): op for op in ops if notes_of(op.onnx_node).get("layer")}


def _costs(op: Any, part: str) -> dict[str, Any]:
    """What one matrix layer takes for one frame."""
    resources = {**resources_of(op, part), "source": "estimate"}
    return {"cycles": cycles_of(op), **work_of(op), "resources": resources}


def _unit_entries(node: onnx.NodeProto, op: Any) -> dict[str, Any]:
    if class_of(node) is not LookupLayer:
        return dict.fromkeys(_UNIT_KEYS)
    shape = op.unit_shape()
    return {
        "codebooks": shape.codebooks,
        "tree_depth": shape.depth,
        "table_bits": shape.table_bits,
        "reads": shape.reads,
        "entry_bits": int(shape.widths.sum()) / max(shape.reads, 1),
        "S": shape.S,
        "E": shape.E,
        "ram_style": shape.ram_style,
        "error": notes_of(node).get("error"),
        "damage": notes_of(node).get("damage"),
        "shares_trees": shape.positions > 1,
    }


def _encoder_entry(name: str, built: dict[str, Any], part: str) -> dict[str, Any]:
    if name not in built:
        return {}
    node, resources = built[name].onnx_node.name, _costs(built[name], part)["resources"]
    return {"encoder": {"name": name, "node": node, "resources": resources}}


def describe_layers(
    network: ModelWrapper, dataflow: ModelWrapper, baseline: ModelWrapper | None, part: str
) -> list[dict[str, Any]]:
    built, exact, streams = _ops_by_layer(dataflow), _ops_by_layer(baseline), find_streams(network)
    layers = []
    for node in matrix_layers(network):
        name, replaced = display_name(node), class_of(node) is LookupLayer
        outputs = network.get_tensor_shape(node.output[0])[-1]
        layers.append(
            {
                "name": name,
                "source": source_name(node),
                "node": built[name].onnx_node.name if name in built else None,
                "replaced": replaced,
                "reason": None if replaced else notes_of(node).get("reason", "FINN did not map it"),
                "outputs": outputs,
                "outputs_unpruned": notes_of(node).get("outputs", outputs),
                "pruning_blocked_by": streams[node.output[0]].blockers,
                **_unit_entries(node, built.get(name)),
                **(_costs(built[name], part) if name in built else {"cycles": None}),
                "mvau": _costs(exact[name], part) if name in exact else None,
                **_encoder_entry(name + ENCODER_SUFFIX, built, part),
            }
        )
    return layers


def describe_removed_layers(
    network: ModelWrapper, baseline: ModelWrapper | None, part: str
) -> list[dict[str, Any]]:
    """The exact network's layers whose work the next LUT-MU took over."""
    kept, exact = set(map(display_name, matrix_layers(network))), _ops_by_layer(baseline)
    return [
        {"name": name, "replaced": True, "mvau": _costs(op, part)}
        for name, op in exact.items()
        if name not in kept
    ]
