"""Ops that work across the pixels of an NHWC image."""

from torch import Tensor
from torch.nn import functional

from finn_lutmu.graph.ops.base import Flow, Op, describes
from finn_lutmu.graph.windows import Windows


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
