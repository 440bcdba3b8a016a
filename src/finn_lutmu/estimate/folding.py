"""Folds the nodes of a specialised partition to one frame rate."""

import math
import re
from dataclasses import replace

import onnx
from finn.transformation.fpgadataflow.set_folding import SetFolding
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu.accelerator.exact import Style
from finn_lutmu.accelerator.nodes import folding_of, weights_of
from finn_lutmu.accelerator.stage import NoHardware
from finn_lutmu.estimate.exact_layers import cheapest_exact
from finn_lutmu.estimate.finn_layers import finn_can_build, refold_mvau
from finn_lutmu.estimate.lookup_layers import cheapest_folding
from finn_lutmu.finn_compat import OP_DOMAIN, forget_generated_code, without_unit_warnings
from finn_lutmu.graph.forms import exact_form, shape_of
from finn_lutmu.graph.layers import display_name, notes_of, unit_nodes, write_notes
from finn_lutmu.graph.ops import class_of, is_a, plain_type
from finn_lutmu.graph.ops.matrix import ExactLayer, LookupLayer
from finn_lutmu.graph.ops.structural import Reshape, Shuffle
from finn_lutmu.graph.performance import cycles_by_node, cycles_of
from finn_lutmu.unit.shape import divisors
from finn_lutmu.util.errors import LutmuError

_RTL_ARITHMETIC = re.compile(r"Elementwise\w+_rtl")  # on Versal; FINN never folds them


def fold_nodes(
    model: ModelWrapper, cycles: int, weight_width: int, relax: bool, style: Style | None = None
) -> ModelWrapper:
    """With `relax`, a node that cannot keep the cycles lets all others slow down to it. With a
    `style`, exact layers are folded for the whole design in RTL, and otherwise for FINN's.
    """
    for node in model.graph.node:
        if node.domain == OP_DOMAIN and not is_a(node, LookupLayer, Shuffle):
            raise LutmuError(
                f"node {node.name} is not specialised, so FINN cannot fold it. Apply "
                "SpecializeLayers first, and FoldLayers after it."
            )
    forget_generated_code(*model.graph.node)
    for node in unit_nodes(model):
        fold_unit(model, node, cycles)
    if cycles_by_node(model):
        with without_unit_warnings():
            model, _ = SetFolding(cycles, weight_width, False).apply(model)
    for node in model.graph.node:
        if (class_of(node) is Reshape and node.domain) or _RTL_ARITHMETIC.match(node.op_type):
            _fold_last_axis(node, cycles)
        elif class_of(node) is ExactLayer and plain_type(node) != node.op_type:
            refold_mvau(getCustomOp(node), cycles, weight_width)
            if notes_of(node).get("whole_design"):
                forget_own_folding(node)
            if style:
                fold_exact(ExactLayer(model, node), cycles, weight_width, style)
    slowest = max(cycles_by_node(model).values(), default=0)
    if relax and slowest > cycles:
        return fold_nodes(model, slowest, weight_width, False, style)
    return model


def fold_units(model: ModelWrapper, cycles: int, relax: bool) -> None:
    """Fold the LUT-MUs alone. With `relax`, they need be no faster than FINN's slowest node."""
    units = {node.name: node for node in unit_nodes(model)}
    others = [own for name, own in cycles_by_node(model).items() if name not in units]
    for node in units.values():
        fold_unit(model, node, max([cycles, *others]) if relax else cycles)


def fold_unit(
    model: ModelWrapper, node: onnx.NodeProto, cycles: int, keep_fixed: bool = True
) -> None:
    """Give a LUT-MU or an encoder its cheapest folding for so many cycles a frame."""
    op, shape = getCustomOp(node), shape_of(LookupLayer(model, node))
    best = cheapest_folding(shape if keep_fixed else replace(shape, fixed_S=0, fixed_E=0), cycles)
    if problem := best.folding_problem():
        raise LutmuError(f"layer {display_name(node)}: {problem}")
    for key in op.FOLDING:
        op.set_nodeattr(key, getattr(best, key))


def forget_own_folding(node: onnx.NodeProto) -> None:
    """Let the whole design take the node's PE and SIMD."""
    write_notes(node, SIMD=0, PE=0, cycles=0, max_dsp=Style().max_dsp)


def fold_exact(layer: ExactLayer, cycles: int, weight_width: int, style: Style) -> None:
    """The whole design's exact unit has no limit on its streams. Where FINN's own could not be
    built so wide, or is folded apart already, the node keeps its PE and SIMD, and notes give those
    of the whole design.
    """
    try:
        weights = weights_of(layer)
    except NoHardware:
        return
    node, best = layer.node, cheapest_exact(exact_form(layer), cycles, style, weights)
    write_notes(node, max_dsp=best.cost.dsp)
    op = getCustomOp(node)
    if not notes_of(node).get("cycles") and finn_can_build(op, best.simd, best.pe, weight_width):
        op.set_nodeattr("SIMD", best.simd)
        op.set_nodeattr("PE", best.pe)
    else:
        write_notes(node, SIMD=best.simd, PE=best.pe, cycles=best.cost.cycles)


def keep_mvau_folding(model: ModelWrapper, before: ModelWrapper, weight_width: int) -> None:
    """Give FINN's MVAUs the PE and SIMD that they had, and note those of the whole design."""
    slowest = max(cycles_by_node(model).values())
    for node, earlier in zip(model.graph.node, before.graph.node, strict=True):
        if class_of(node) is ExactLayer:
            op = getCustomOp(node)
            simd, pe = folding_of(node)
            write_notes(node, SIMD=simd, PE=pe, cycles=cycles_of(op))
            for key in ("SIMD", "PE"):
                op.set_nodeattr(key, getCustomOp(earlier).get_nodeattr(key))
            refold_mvau(op, slowest, weight_width)


def _fold_last_axis(node: onnx.NodeProto, cycles: int) -> None:
    """For a Reshape, FINN's PE divides the output's last axis, and then has to divide both."""
    op = getCustomOp(node)
    shapes = op.get_normal_input_shape(), op.get_normal_output_shape()
    choices = divisors(math.gcd(*(shape[-1] for shape in shapes)))
    fast_enough = (pe for pe in choices if math.prod(shapes[0]) // pe <= cycles)
    op.set_nodeattr("PE", next(fast_enough, choices[-1]))
