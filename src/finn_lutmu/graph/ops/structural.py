"""Ops that move values, or rank them, without arithmetic."""

import torch
from torch import Tensor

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
