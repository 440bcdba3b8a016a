"""Ops that move values, or rank them, without arithmetic."""

import math
from functools import cached_property

import torch
from qonnx.custom_op.registry import getCustomOp
from torch import Tensor
from torch.nn import functional

from finn_lutmu.graph.ops.base import Flow, Op, describes


@describes("Reshape", "Squeeze", "Unsqueeze")
class Reshape(Op):
    differentiable = moves_values = fits_hardware = True
    channel_attributes = ("inp_shape", "out_shape")

    @property
    def flow(self) -> Flow:  # type: ignore[override]
        # ONNX's Reshape has its shape in a tensor; FINN removes those that lie between layers.
        return Flow.NEEDS_ALL if self.attribute("out_shape") is None else Flow.KEEPS

    def run(self, x: Tensor) -> Tensor:
        return x.reshape(self.batch_shape(self.outputs[0]))


@describes("Flatten")
class Flatten(Reshape):
    flow = Flow.KEEPS


@describes("Transpose")
class Transpose(Op):
    differentiable = moves_values = True
    how_to_fix = "Reorder axes only at the network's ends, and flatten only into linear layers"

    def run(self, x: Tensor) -> Tensor:
        order = self.attribute("perm", list(reversed(range(x.ndim))))
        if order[0] == 0 and len(order) == x.ndim:
            return x.permute(order)
        sample = x.reshape(len(x), *self.input_shape)
        moved = sample.permute(0, *(axis + 1 for axis in order))
        return moved.reshape(self.batch_shape(self.outputs[0]))


@describes("Concat", "StreamingConcat")
class Concat(Op):
    differentiable = lifts_to_images = True
    how_to_fix = "Join along the channels, and end all branches in one shared activation quantiser"

    @property
    def fits_hardware(self) -> bool:  # type: ignore[override]
        return self.reads_integers and self.attribute("axis") in (-1, len(self.input_shape) - 1)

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


@describes("Slice", "DepthToSpace", "SpaceToDepth")
class Rearrangement(Op):
    """Where such an op only copies values and zeros, one run shows where each comes from."""

    only_copies = True

    @cached_property
    def differentiable(self) -> bool:  # type: ignore[override]
        return len(self.inputs) == 1 and self.only_copies

    @cached_property
    def sources(self) -> Tensor:
        """For each output, 1 plus its flat place in the input, or 0 for a zero."""
        places = torch.arange(1, math.prod(self.input_shape) + 1)
        return super().run(places.float().view(self.input_shape)).long()

    def run(self, x: Tensor, *more: Tensor) -> Tensor:
        if not self.differentiable:
            return super().run(x, *more)
        rows = functional.pad(x.reshape(len(x), -1), (1, 0))
        taken = rows.index_select(1, self.sources.flatten().to(x.device))
        return taken.reshape(self.batch_shape(self.outputs[0]))


@describes("Resize", "Upsample")
class Resize(Rearrangement):
    lifts_to_images = True
    how_to_fix = "Upsample quantised values, by an integer factor and with mode 'nearest'"

    @property
    def only_copies(self) -> bool:  # type: ignore[override]
        return self.attribute("mode") not in ("linear", "cubic")


@describes("Pad")
class Pad(Rearrangement):
    how_to_fix = "Pad with zeros, right before a convolution"

    @property
    def only_copies(self) -> bool:  # type: ignore[override]
        fills = self.constant(2).any() if any(self.node.input[2:3]) else self.attribute("value")
        return not fills


@describes("Shuffle")
class Shuffle(Rearrangement):
    """FINN's node for a transpose. The host does that instead."""


@describes("DuplicateStreams")
class Fork(Op):
    flow = Flow.KEEPS
    differentiable = True
    channel_attributes = ("NumChannels",)

    def run(self, x: Tensor) -> tuple[Tensor, ...]:
        return (x,) * len(self.outputs)


@describes("LabelSelect")
class LabelSelect(Op):
    gives_classes = is_readout = True

    def run(self, scores: Tensor) -> Tensor:
        ranked = torch.sort(scores, descending=True, stable=True).indices  # ties: the first wins
        return ranked[..., : self.attribute("K")].float().reshape(self.batch_shape(self.outputs[0]))
