"""Ops that move values, or rank them, without arithmetic."""

from functools import cached_property

import numpy as np
import torch
from qonnx.custom_op.registry import getCustomOp
from torch import Tensor
from torch.nn import functional

from finn_lutmu.graph.ops.base import Flow, Op, describes


@describes("Reshape", "Flatten", "Squeeze", "Unsqueeze")
class Reshape(Op):
    differentiable = True
    channel_attributes = ("inp_shape", "out_shape")

    @property
    def flow(self) -> Flow:  # type: ignore[override]
        # ONNX's Reshape has its shape in a tensor; FINN removes those that lie between layers.
        adjustable = self.attribute("out_shape") is not None or self.node.op_type == "Flatten"
        return Flow.KEEPS if adjustable else Flow.NEEDS_ALL

    def run(self, x: Tensor) -> Tensor:
        return x.reshape(self.batch_shape(self.outputs[0]))


@describes("Transpose")
class Transpose(Op):
    differentiable = True

    def run(self, x: Tensor) -> Tensor:
        order = self.attribute("perm", list(reversed(range(x.ndim))))
        sample = x.reshape(len(x), *self.model.get_tensor_shape(self.inputs[0]))
        moved = sample.permute(0, *(axis + 1 for axis in order))
        return moved.reshape(self.batch_shape(self.outputs[0]))


@describes("Concat", "StreamingConcat")
class Concat(Op):
    differentiable = True

    @property
    def flow(self) -> Flow:  # type: ignore[override]
        return Flow.JOINS if self.node.domain else Flow.NEEDS_ALL

    def run(self, *streams: Tensor) -> Tensor:
        parts = self.operands(streams, len(self.node.input))
        parts = [part.expand(len(streams[0]), *part.shape[1:]) for part in parts]
        return torch.cat(parts, self.attribute("axis", -1))

    def follow_inputs(self) -> None:
        """Take over the widths that pruning has left to the inputs."""
        widths = [self.model.get_tensor_shape(name)[-1] for name in self.inputs]
        getCustomOp(self.node).set_nodeattr("ChannelsPerStream", widths)


@describes("Resize", "Upsample", "Pad", "Slice", "DepthToSpace", "SpaceToDepth", "Shuffle")
class Rearrangement(Op):
    """Where such an op only copies values and zeros, one run shows where each comes from."""

    @cached_property
    def differentiable(self) -> bool:  # type: ignore[override]
        interpolates = self.attribute("mode") in ("linear", "cubic")
        filling = self.attribute("value", 0)
        if self.node.op_type == "Pad" and any(self.node.input[2:3]):
            filling = self.constant(2).any()
        return len(self.inputs) == 1 and not interpolates and not filling

    @cached_property
    def sources(self) -> Tensor:
        """For each output, 1 plus its flat place in the input, or 0 for a zero."""
        shape = self.model.get_tensor_shape(self.inputs[0])
        return super().run(torch.arange(1, np.prod(shape) + 1).float().view(shape)).long()

    def run(self, x: Tensor, *more: Tensor) -> Tensor:
        if not self.differentiable:
            return super().run(x, *more)
        rows = functional.pad(x.reshape(len(x), -1), (1, 0))
        taken = rows.index_select(1, self.sources.flatten().to(x.device))
        return taken.reshape(self.batch_shape(self.outputs[0]))


@describes("DuplicateStreams")
class Fork(Op):
    flow = Flow.KEEPS
    differentiable = True
    channel_attributes = ("NumChannels",)

    def run(self, x: Tensor) -> tuple[Tensor, ...]:
        return (x,) * len(self.outputs)


@describes("LabelSelect")
class LabelSelect(Op):
    def run(self, scores: Tensor) -> Tensor:
        ranked = torch.sort(scores, descending=True, stable=True).indices  # ties: the first wins
        return ranked[..., : self.attribute("K")].float().reshape(self.batch_shape(self.outputs[0]))
