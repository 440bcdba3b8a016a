"""Lets the passes that resize streams run on a graph that is folded already."""

import math
from abc import abstractmethod
from typing import Any

from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp
from qonnx.transformation.base import Transformation

from finn_lutmu.custom_op.unit_op import UnitOp
from finn_lutmu.estimate.folding import fold_unit
from finn_lutmu.finn_compat import OP_DOMAIN, forget_generated_code
from finn_lutmu.unit.shape import divisors

_FOLDED_SIZES = {
    "PE": ("MH", "NumChannels", "Channels", "Labels"),
    "SIMD": ("MW", "IFMChannels", "Kernel", "NumChannels"),
}


def folded_size(op: Any, key: str) -> int:
    """What the PE or SIMD of one of FINN's nodes must divide."""
    known = op.get_nodeattr_types()
    if name := next((name for name in _FOLDED_SIZES[key] if name in known), None):
        size = op.get_nodeattr(name)
        return size if isinstance(size, int) else math.prod(size)
    if "ChannelsPerStream" in known:
        return math.gcd(*op.get_nodeattr("ChannelsPerStream"))
    return op.get_normal_output_shape()[-1]


def resized_folding(lanes: int, old: int, new: int) -> int:
    """A PE or SIMD for `new` channels that is no slower than `lanes` was for `old`."""
    if new == old or (new < old and new % lanes == 0):
        return lanes
    return next((size for size in divisors(new) if size * old >= lanes * new), new)


def _ops(model: ModelWrapper) -> dict[str, Any]:
    return {n.output[0]: getCustomOp(n) for n in model.graph.node if n.domain.startswith(OP_DOMAIN)}


class ResizingPass(Transformation):
    """After `rewrite`, each node has a folding that divides its new sizes and is no slower."""

    @abstractmethod
    def rewrite(self, model: ModelWrapper) -> None:
        """Change the model in place."""

    def apply(self, model: ModelWrapper) -> tuple[ModelWrapper, bool]:
        ops = _ops(model)
        cycles = {name: op.get_exp_cycles() for name, op in ops.items() if _is_folded_unit(op)}
        foldings = [
            (name, key, op.get_nodeattr(key), folded_size(op, key))
            for name, op in ops.items()
            for key in _FOLDED_SIZES.keys() & op.get_nodeattr_types().keys()
        ]
        self.rewrite(model)
        ops = _ops(model)
        for name, key, lanes, size in foldings:
            ops[name].set_nodeattr(key, resized_folding(lanes, size, folded_size(ops[name], key)))
        for name, target in cycles.items():
            if ops[name].unit_shape().folding_problem():
                fold_unit(model, ops[name].onnx_node, target, keep_fixed=False)
        forget_generated_code(*model.graph.node)
        return model, False


def _is_folded_unit(op: Any) -> bool:
    return isinstance(op, UnitOp) and any(op.get_nodeattr(key) > 1 for key in op.FOLDING)
