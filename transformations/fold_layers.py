"""Folds LUT-MUs and FINN's own nodes to one frame rate."""

import math
from dataclasses import replace

import onnx
from finn.transformation.fpgadataflow.set_folding import SetFolding
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp
from qonnx.transformation.base import Transformation

from finn_lutmu.custom_op.resources import estimate_resources
from finn_lutmu.custom_op.shape import UnitShape, divisors
from finn_lutmu.errors import LutmuError
from finn_lutmu.graph.layers import display_name, lookup_nodes, read_note
from finn_lutmu.graph.ops import plain_type
from finn_lutmu.graph.performance import cycles_by_node


class FoldLayers(Transformation):
    """Give each LUT-MU the cheapest (S, E) that takes at most `target_cycles` a frame, and have
    FINN fold its specialised nodes to match. An S or E set in the options is kept.

    With `relax`, a node that cannot meet the target lets all others slow down to it.
    """

    def __init__(self, target_cycles: int, mvau_wwidth_max: int = 36, relax: bool = True) -> None:
        super().__init__()
        self._target, self._weight_width, self._relax = target_cycles, mvau_wwidth_max, relax

    def apply(self, model: ModelWrapper) -> tuple[ModelWrapper, bool]:
        model = self._fold(model, self._target)
        slowest = max(cycles_by_node(model).values(), default=0)
        if self._relax and slowest > self._target:
            model = self._fold(model, slowest)
        return model, False

    def _fold(self, model: ModelWrapper, target: int) -> ModelWrapper:
        for node in lookup_nodes(model):
            best = _best_folding(node, target)
            getCustomOp(node).set_nodeattr("S", best.S)
            getCustomOp(node).set_nodeattr("E", best.E)
        if cycles_by_node(model):
            model = model.transform(SetFolding(target, self._weight_width, False))
        for node in model.graph.node:
            if plain_type(node) == "Reshape" and node.domain:
                _fold_reshape(node, target)
        return model


def _cost(shape: UnitShape) -> int:
    # Wide streams are paid for again in the converters and FIFOs around the unit.
    return estimate_resources(shape).cost + (shape.input_width + shape.output_width) // 2


def _best_folding(node: onnx.NodeProto, target: int) -> UnitShape:
    shape = getCustomOp(node).unit_shape()
    fixed_s, fixed_e = read_note(node, "fixed_S", 0), read_note(node, "fixed_E", 0)
    candidates = [
        replace(shape, S=steps, E=passes)
        for steps in ([fixed_s] if fixed_s else divisors(shape.codebooks))
        for passes in ([fixed_e] if fixed_e else divisors(shape.outputs))
    ]
    possible = [candidate for candidate in candidates if not candidate.folding_problem()]
    if not possible:
        raise LutmuError(f"layer {display_name(node)}: {candidates[-1].folding_problem()}")
    return min(possible, key=lambda option: (max(option.cycles, target), _cost(option)))


def _fold_reshape(node: onnx.NodeProto, target: int) -> None:
    """FINN picks a PE that divides the output's last axis, and then needs it to divide both."""
    op = getCustomOp(node)
    shapes = op.get_normal_input_shape(), op.get_normal_output_shape()
    choices = divisors(math.gcd(*(shape[-1] for shape in shapes)))
    fast_enough = (pe for pe in choices if math.prod(shapes[0]) // pe <= target)
    op.set_nodeattr("PE", next(fast_enough, choices[-1]))
