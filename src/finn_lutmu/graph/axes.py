"""The geometry of a sliding window, and the cycles that the whole design in RTL takes for it."""

import onnx
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.design.form import Axis
from finn_lutmu.graph.ops import is_a
from finn_lutmu.graph.ops.spatial import Padding
from finn_lutmu.graph.rewriter import attribute_of


def axes_of(model: ModelWrapper, node: onnx.NodeProto) -> tuple[Axis, Axis]:
    """The rows and columns of a padding node, or of a window generator with its padding."""
    if is_a(node, Padding):
        top, left, bottom, right = attribute_of(node, "Padding")
        height, width = attribute_of(node, "ImgDim")
        return Axis(height, top, bottom), Axis(width, left, right)
    before = model.find_producer(node.input[0])
    padded = before is not None and is_a(before, Padding)
    image = axes_of(model, before) if padded else map(Axis, attribute_of(node, "IFMDim"))
    sizes = (attribute_of(node, name) for name in ("ConvKernelDim", "Stride", "Dilation"))
    rows, columns = (Axis(*axis[:3], *own) for axis, *own in zip(image, *sizes, strict=True))
    return rows, columns


def cycles_in_turn(rows: Axis, columns: Axis) -> int:
    """For a frame, with one pixel of one window in each cycle."""
    return max(
        rows.windows * columns.windows * rows.kernel * columns.kernel, rows.size * columns.size
    )


def cycles_whole(rows: Axis, columns: Axis) -> int:
    """For a frame, with a whole window in each word."""
    return max(rows.steps * columns.size, rows.windows * columns.steps)
