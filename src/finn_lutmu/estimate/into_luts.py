"""Moves products from DSPs and memories from block RAM into LUTs, to keep a design's limits.

Those that cost the fewest LUTs for what they free go first.
"""

import copy
from dataclasses import replace

import onnx
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu.accelerator.nodes import exact_nodes, style_of
from finn_lutmu.custom_op.lutmu import LUTMU
from finn_lutmu.design.cost import Cost
from finn_lutmu.estimate.constraints import Constraints
from finn_lutmu.estimate.designs import estimate_partition
from finn_lutmu.estimate.folding import fold_exact, fold_unit
from finn_lutmu.graph.layers import notes_of, write_notes
from finn_lutmu.graph.ops import class_of
from finn_lutmu.graph.ops.matrix import ExactLayer
from finn_lutmu.graph.performance import cycles_by_node
from finn_lutmu.unit.parts import size_of
from finn_lutmu.unit.resources import first_to_move


def _set_if_known(node: onnx.NodeProto, name: str, value: str) -> None:
    if name in getCustomOp(node).get_nodeattr_types():
        getCustomOp(node).set_nodeattr(name, value)


def _refold(model: ModelWrapper, node: onnx.NodeProto, constraints: Constraints) -> None:
    """What an exact layer may no longer use can make another folding the cheapest."""
    is_free = notes_of(node).get("whole_design") and not notes_of(node).get("fixed_folding")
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
        _refold(model, node, constraints)
    elif op.get_nodeattr("ram_style") == "auto":
        op.set_nodeattr("ram_style", "distributed")
        fold_unit(model, node, constraints.cycles)


def _limit_dsps(model: ModelWrapper, constraints: Constraints, limit: int) -> None:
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
        if used > left:  # a layer takes DSPs for whole columns, and may leave some for the next
            _allow_dsps(model, name, left, constraints)
            used = notes_of(model.get_node_from_name(name))["max_dsp"]
        left -= used


def _limit_block_ram(model: ModelWrapper, constraints: Constraints, limit: int) -> Cost:
    """Moving one node can change the buffers of others, so this goes on until it holds."""
    moved, quickly = set[str](), replace(constraints, quick=True)
    while True:
        estimate = estimate_partition(model, constraints)
        before, excess = estimate.nodes, estimate.total.bram18 - limit
        names = [name for name, cost in before.items() if cost.bram18 and name not in moved]
        if excess <= 0 or not names:
            return estimate.total
        trial = copy.deepcopy(model)
        for name in names:
            _forbid_block_ram(trial, name, constraints)
        after = estimate_partition(trial, quickly).nodes
        moves = {name: (after[name].lut - before[name].lut, before[name].bram18) for name in names}
        for name in first_to_move(moves, excess):
            _forbid_block_ram(model, name, constraints)
            moved.add(name)


def within_limits(model: ModelWrapper, constraints: Constraints) -> ModelWrapper:
    """A whole design in RTL also keeps to the part's DSPs, and to its block RAM if it then fits."""
    part = size_of(constraints.part) if constraints.backend == "rtl" else {}
    # No node is slowed down beyond the slowest.
    constraints = replace(constraints, cycles=max(cycles_by_node(model).values()))
    if dsps := [most for most in (constraints.max_dsp, part.get("dsp")) if most is not None]:
        _limit_dsps(model, constraints, min(dsps))
    if constraints.max_bram18 is not None:
        _limit_block_ram(model, constraints, constraints.max_bram18)
    quickly = replace(constraints, quick=True)
    if part and estimate_partition(model, quickly).total.bram18 > part["bram18"]:
        trial = copy.deepcopy(model)
        for passing in (quickly, constraints):  # sizing in full is slow, and moves little more
            if _limit_block_ram(trial, passing, part["bram18"]).sites > part["lut"]:
                return model
        return trial
    return model
