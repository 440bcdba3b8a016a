"""Follows a tensor through ops that only move its elements, or scale them by constants."""

import math
from typing import NamedTuple

import numpy as np
import torch

from finn_lutmu.graph.ops.base import Op
from finn_lutmu.graph.ops.elementwise import Arithmetic
from finn_lutmu.graph.ops.structural import Reshape, Transpose


def scale_and_bias(op: Op) -> tuple[np.ndarray, np.ndarray] | None:
    """Those of arithmetic that has no other effect on its one stream."""
    if not isinstance(op, Arithmetic) or len(op.inputs) != 1:
        return None
    one, zero = np.ones(()), np.zeros(())
    constant, leads = op.operand.astype(np.float64), op.node.input[0] == op.source
    match op.operation:
        case "Add":
            return one, constant
        case "Sub":
            return (one, -constant) if leads else (-one, constant)
        case "Mul":
            return constant, zero
        case "Div" if leads:
            return 1 / constant, zero
    return None


class Affine(NamedTuple):
    """A tensor that is `(source * scale + bias)[order]`, with its source flat."""

    order: np.ndarray
    scale: np.ndarray
    bias: np.ndarray

    @classmethod
    def identity(cls, shape: list[int]) -> "Affine":
        size = math.prod(shape)
        return cls(np.arange(size).reshape(shape), np.ones(size), np.zeros(size))

    def through(self, op: Op) -> "Affine | None":
        """The op's output, if this is its input. None for any other kind of op."""
        if isinstance(op, Reshape | Transpose):
            return self._replace(order=op.run(torch.from_numpy(self.order)).numpy())
        if not (line := scale_and_bias(op)) or math.prod(op.output_shape) != self.order.size:
            return None
        order, (factor, offset) = self.order.reshape(op.output_shape), line
        scale, bias = self.scale.copy(), self.bias.copy()
        scale[order] *= factor
        bias[order] = bias[order] * factor + offset
        return Affine(order, scale, bias)
