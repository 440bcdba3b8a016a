"""Ops that work across the pixels of an NHWC image."""

import torch
from qonnx.core.datatype import DataType
from torch import Tensor
from torch.nn import functional

from finn_lutmu.graph.ops.base import Flow, Op, describes, to_tensor
from finn_lutmu.graph.ops.matrix import read_activation
from finn_lutmu.graph.windows import Value, Windows, unfolded


@describes("FMPadding")
class Padding(Op):
    flow = Flow.KEEPS
    differentiable = True
    channel_attributes = ("NumChannels",)

    def run(self, image: Tensor) -> Tensor:
        top, left, bottom, right = self.attribute("Padding")
        return functional.pad(image, (0, 0, left, right, top, bottom))


@describes("ConvolutionInputGenerator")
class WindowGenerator(Op):
    flow = Flow.KEEPS
    differentiable = True
    channel_attributes = ("IFMChannels",)

    def run(self, image: Tensor) -> Windows:
        geometry = (tuple(self.attribute(name)) for name in ("ConvKernelDim", "Stride", "Dilation"))
        return Windows(image, *geometry)


@describes("Pool")
class Pool(Op):
    flow = Flow.KEEPS
    differentiable = True
    takes_windows = True
    channel_attributes = ("Channels",)

    def run(self, x: Value) -> Tensor:
        function = self.attribute("Function")
        if isinstance(x, Windows) and function == "MaxPool":
            return x.maximum()
        by_position = unfolded(x).unflatten(-1, (-1, self.attribute("Channels")))
        if function == "MaxPool":
            return by_position.amax(-2)
        if function == "AvgPool":
            return by_position.mean(-2)
        sums = by_position.sum(-2)
        if function == "AccPool":
            return sums
        scaled = sums / 2 ** self.shift(by_position.shape[-2])
        return scaled.detach().floor() + (scaled - scaled.detach())

    def shift(self, positions: int) -> int:
        before, after = (
            DataType[self.attribute(f"{side}DataType")] for side in ("Input", "Output")
        )
        return max(0, ((2 ** before.bitwidth() - 1) * positions).bit_length() - after.bitwidth())


@describes("UpsampleNearestNeighbour")
class Upsampling(Op):
    flow = Flow.KEEPS
    differentiable = True
    channel_attributes = ("NumChannels",)

    def run(self, image: Tensor) -> Tensor:
        for axis, side in enumerate("HW", 1):
            image = image.repeat_interleave(self.attribute(f"{side}O") // image.shape[axis], axis)
        return image


@describes("GlobalAccPool")
class GlobalSum(Op):
    flow = Flow.KEEPS
    differentiable = True
    channel_attributes = ("NumChannels",)

    def run(self, image: Tensor) -> Tensor:
        _, height, width, _ = self.input_shape
        share = image[0, ..., 0].numel() / (height * width)  # a crop stands for the whole image
        return image.sum((1, 2), keepdim=True) / share


@describes("VVAU")
class DepthwiseLayer(Op):
    """It stays exact and is not trained, but gradients pass through it."""

    differentiable = is_matrix_layer = True

    def run(self, x: Tensor) -> Tensor:
        channels = self.attribute("Channels")
        weights = to_tensor(self.constant(1)).reshape(channels, -1).T.to(x.device)
        sums = (x.unflatten(-1, (-1, channels)) * weights).sum(-2)
        if self.attribute("inputDataType") == self.attribute("weightDataType") == "BIPOLAR":
            sums = (sums + len(weights)) / 2
        if self.attribute("noActivation"):
            return sums
        activation = read_activation(self, 2, channels)
        levels = torch.from_numpy(activation(sums.detach().cpu().numpy())).to(x.device)
        # The slope of a straight line through the thresholds stands in for the staircase's.
        thresholds = to_tensor(activation.thresholds).to(x.device)
        span = (
            (thresholds[:, -1] - thresholds[:, 0]).clamp(min=1)
            if thresholds.shape[1] > 1
            else len(weights) ** 0.5
        )
        inside = (sums >= thresholds[:, 0] - span / 2) & (sums <= thresholds[:, -1] + span / 2)
        return levels + (sums - sums.detach()) * inside * max(1, thresholds.shape[1] - 1) / span
