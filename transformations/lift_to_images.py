"""Makes sequences images of width 1, as FINN's hardware knows only images."""

from typing import Any

import numpy as np
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.graph.ops import is_a
from finn_lutmu.graph.ops.base import Op
from finn_lutmu.graph.ops.quantisers import MultiThreshold
from finn_lutmu.graph.ops.standard import Convolution, Normalisation
from finn_lutmu.graph.ops.structural import Concat, Reshape, Resize
from finn_lutmu.graph.rewriter import attributes_of, new_constant
from finn_lutmu.graph.sweep import LayoutSweep, Moved


class LiftToImages(LayoutSweep):
    """Turn (1, channels, length) into (1, channels, length, 1) in a network with 1-D convolutions.

    Results stay the same, and so do the shapes of the input and the outputs.
    """

    def apply(self, model: ModelWrapper) -> tuple[ModelWrapper, bool]:
        images = (node.input[0] for node in model.graph.node if is_a(node, Convolution))
        is_needed = any(len(model.get_tensor_shape(name)) == 3 for name in images)
        return super().apply(model) if is_needed else (model, False)

    def move(self, tensor: str) -> str:
        return self._reshape(tensor, [*self.model.get_tensor_shape(tensor), 1])

    def move_back(self, moved: Moved) -> str:
        return self._reshape(*moved)

    def _reshape(self, tensor: str, shape: list[int]) -> str:
        return self.emit("Reshape", [tensor, new_constant(self.model, shape, np.int64)], shape)

    def rewrite(self, op: Op) -> Moved | str | None:
        if isinstance(op, Reshape) and self.has_moved(op.source):
            return self.emit_on(op, self.moved(op.source))
        if not _can_lift(op):
            return None
        given = attributes_of(op.node)
        changes: dict[str, Any] = {
            key: [*given[key], 1] for key in given.keys() & {"kernel_shape", "strides", "dilations"}
        }
        if "pads" in given:
            changes["pads"] = [given["pads"][0], 0, given["pads"][1], 0]
        if isinstance(op, Concat):
            changes["axis"] = given["axis"] % 3
        if isinstance(op, MultiThreshold):
            changes["data_layout"] = "NCHW"
        inputs, shape = [self._operand(op, name) for name in op.node.input], op.output_shape
        return Moved(self.emit_like(op, inputs, shape=[*shape, 1], **changes), shape)

    def _operand(self, op: Op, name: str) -> str:
        if not name or (values := self.model.get_initializer(name)) is None:
            return name and self.moved(name)
        if isinstance(op, Resize) and values.shape == (3,):  # its scales, or its sizes
            return new_constant(self.model, [*values, 1], values.dtype)
        by_channel = isinstance(op, Normalisation | MultiThreshold | Resize)
        if by_channel or (isinstance(op, Convolution) and values.ndim == 1):
            return name
        return self.constant(values[..., None], self.model.get_tensor_datatype(name))


def _can_lift(op: Op) -> bool:
    if not op.lifts_to_images or len(op.node.output) > 1:
        return False
    by_channel = isinstance(op, MultiThreshold) and len(op.constant(1)) > 1
    if by_channel and op.attribute("data_layout") != "NCW":
        return False
    return all(len(op.model.get_tensor_shape(name)) == 3 for name in op.inputs)
