"""Reads a model from `qonnx-to-channels-last`, whose layers have a domain of their own."""

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.graph.ops.base import Op
from finn_lutmu.graph.ops.standard import Convolution
from finn_lutmu.graph.ops.structural import Transpose
from finn_lutmu.graph.sweep import LayoutSweep, Moved, to_channels_first, to_channels_last

_DOMAIN = "qonnx.custom_op.channels_last"


class RestoreChannelsFirst(LayoutSweep):
    """Put ONNX's own layers in their place, with no transposes from one layer to the next.

    The input and the outputs keep their layout.
    """

    def apply(self, model: ModelWrapper) -> tuple[ModelWrapper, bool]:
        is_needed = any(node.domain == _DOMAIN for node in model.graph.node)
        return super().apply(model) if is_needed else (model, False)

    def move(self, tensor: str) -> str:
        return self.transpose(tensor, to_channels_first(len(self._shape(tensor))))

    def move_back(self, moved: Moved) -> str:
        return self.transpose(moved.tensor, to_channels_last(len(moved.old_shape)))

    def _shape(self, tensor: str) -> list[int]:
        return self.model.get_tensor_shape(tensor) or []

    def rewrite(self, op: Op) -> Moved | str | None:
        names, shape = op.node.input, self._shape(op.outputs[0])
        first = to_channels_first(len(shape))
        if isinstance(op, Transpose) and len(shape) > 2:
            if op.attribute("perm") == first and self.has_moved(op.source):
                return self.moved(op.source)
            if op.attribute("perm") == to_channels_last(len(shape)):
                return Moved(self.as_it_was(op.source), shape)
        if op.node.domain == _DOMAIN:
            op.node.domain, images = "", names[: 2 if isinstance(op, Convolution) else 1]
        elif op.elementwise and self.has_moved(*names):
            images = [name for name in names if max(self._shape(name), default=1) > 1]
            if any(len(self._shape(name)) != len(shape) for name in images):
                return None
        else:
            return None
        inputs = [self.moved(name) if name in images else self.as_it_was(name) for name in names]
        return Moved(self.emit_like(op, inputs, shape=[shape[axis] for axis in first]), shape)
