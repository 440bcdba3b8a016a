"""Moves products from DSPs and memories from block RAM into LUTs, to keep a design's limits.

Those that cost the fewest LUTs for what they free go first.
"""

import copy

import onnx
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu.accelerator.nodes import exact_nodes, style_of
from finn_lutmu.custom_op.lutmu import LUTMU
from finn_lutmu.estimate.constraints import Constraints
from finn_lutmu.estimate.designs import estimate_partition
from finn_lutmu.estimate.folding import fold_exact, fold_unit
from finn_lutmu.graph.layers import read_note, write_notes
from finn_lutmu.graph.ops import class_of
from finn_lutmu.graph.ops.matrix import ExactLayer
from finn_lutmu.unit.resources import first_to_move


def _set_if_known(node: onnx.NodeProto, name: str, value: str) -> None:
    if name in getCustomOp(node).get_nodeattr_types():
        getCustomOp(node).set_nodeattr(name, value)


def _refold(model: ModelWrapper, node: onnx.NodeProto, constraints: Constraints) -> None:
    """What an exact layer may no longer use can make another folding the cheapest."""
    is_free = read_note(node, "whole_design") and not read_note(node, "fixed_folding")
    if is_free and class_of(node) is ExactLayer:
        layer = ExactLayer(model, node)
        fold_exact(layer, constraints.cycles, constraints.weight_width, style_of(layer))


def _allow_dsps(model: ModelWrapper, name: str, count: int, constraints: Constraints) -> None:
    """FINN's own units cannot mix: those in HLS go to LUTs whole, and those in RTL not at all."""
    node = model.get_node_from_name(name)
    write_notes(node, max_dsp=count)
    if node.op_type.endswith("_hls"):
        _set_if_known(node, "resType", "lut")
    _refold(model, node, constraints)


def _forbid_block_ram(model: ModelWrapper, name: str, constraints: Constraints) -> None:
    """A LUT-MU keeps a `ram_style` that the options gave it."""
    node = model.get_node_from_name(name)
    write_notes(node, ram_style="distributed")
    op = getCustomOp(node)
    if not isinstance(op, LUTMU):
        _set_if_known(node, "ram_style", "distributed")
    elif op.get_nodeattr("ram_style") == "auto":
        op.set_nodeattr("ram_style", "distributed")
        fold_unit(model, node, constraints.cycles)


def limit_dsps(model: ModelWrapper, constraints: Constraints, limit: int) -> None:
    before = estimate_partition(model, constraints, sized=False).nodes
    if sum(cost.dsp for cost in before.values()) <= limit:
        return
    names = [node.name for node in exact_nodes(model) if before[node.name].dsp]
    trial = copy.deepcopy(model)
    for name in names:
        _allow_dsps(trial, name, 0, constraints)
    after = estimate_partition(trial, constraints, sized=False).nodes
    names = [name for name in names if not after[name].dsp]
    left = max(0, limit - sum(cost.dsp for cost in after.values()))
    for name in sorted(names, key=lambda n: (before[n].lut - after[n].lut) / before[n].dsp):
        used = before[name].dsp
        if used > left:
            # A layer takes DSPs for whole columns, and may leave some for the next.
            _allow_dsps(model, name, left, constraints)
            used = left and estimate_partition(model, constraints, sized=False).nodes[name].dsp
        left -= used


def limit_block_ram(model: ModelWrapper, constraints: Constraints, limit: int) -> None:
    """Moving one node can change the buffers of others, so this goes on until it holds."""
    moved = set[str]()
    while True:
        estimate = estimate_partition(model, constraints)
        before, excess = estimate.nodes, estimate.total.bram18 - limit
        names = [name for name, cost in before.items() if cost.bram18 and name not in moved]
        if excess <= 0 or not names:
            return
        trial = copy.deepcopy(model)
        for name in names:
            _forbid_block_ram(trial, name, constraints)
        after = estimate_partition(trial, constraints).nodes
        moves = {name: (after[name].lut - before[name].lut, before[name].bram18) for name in names}
        for name in first_to_move(moves, excess):
            _forbid_block_ram(model, name, constraints)
            moved.add(name)
