"""Keeps images channels-last from layer to layer, so that the transposes between them cancel."""

from typing import Any

import numpy as np
from qonnx.core.data_layout import NHWC

from finn_lutmu.graph.batches import input_name
from finn_lutmu.graph.ops import is_a
from finn_lutmu.graph.ops.base import Op
from finn_lutmu.graph.ops.elementwise import Arithmetic
from finn_lutmu.graph.ops.quantisers import MultiThreshold
from finn_lutmu.graph.ops.source_only import TruncatingPool
from finn_lutmu.graph.ops.standard import MaxPool, PlainProduct
from finn_lutmu.graph.ops.structural import Concat, Reshape, Resize, Transpose
from finn_lutmu.graph.rewriter import QONNX_DOMAIN, attribute_of
from finn_lutmu.graph.sweep import IN_FINN, LayoutSweep, Moved, to_channels_first, to_channels_last

_AS_IN_ONNX = None, "", "NCHW"  # an op's data_layout


class CancelTransposes(LayoutSweep):
    """Run thresholds, pools, adds, joins, upsampling and flattens on NHWC tensors, forks too.

    Apply it after qonnx's LowerConvsToMatMul. Results stay the same. A transpose remains at the
    graph's input, and before an op that only works on NCHW.
    """

    def move(self, tensor: str) -> str:
        return self.transpose(tensor, to_channels_last())

    def move_back(self, moved: Moved) -> str:
        if len(moved.old_shape) == 2:  # a flat tensor is held as the image of one pixel that it was
            return self.flatten(moved.tensor)
        return self.transpose(moved.tensor, to_channels_first())

    def rewrite(self, op: Op) -> Moved | str | None:
        if isinstance(op, Concat):
            return self._join(op)
        if not op.inputs or len(op.input_shape or ()) != 4:
            return None
        match op:
            case Transpose() if op.attribute("perm") == to_channels_last():
                return self.moved(op.source)
            case Transpose() if op.attribute("perm") == to_channels_first():
                if op.source == input_name(self.model):  # which qonnx would take for NCHW
                    self.model.set_tensor_layout(op.source, NHWC)
                return Moved(self.as_it_was(op.source), op.output_shape)
            case Reshape() if self.has_moved(op.source):
                return self._flatten(op)
            case Resize():
                return self._upsample(op)
            case MultiThreshold() | TruncatingPool() if op.attribute("data_layout") in _AS_IN_ONNX:
                if not _is_channels_last_already(op):
                    return self._on_pixels(op, self.moved(op.source), data_layout="NHWC")
                self.model.set_tensor_layout(op.source, NHWC)
                return self.emit_on(op, self.as_it_was(op.source), data_layout="NHWC")
            case MaxPool() if set(op.attribute("dilations", [1])) == {1}:
                return self._max_pool(op)
            case Arithmetic() if self.has_moved(*op.inputs):
                if all(len(self.model.get_tensor_shape(name)) == 4 for name in op.inputs):
                    return self._on_pixels(op, *map(self._operand, op.node.input))
        return None

    def _on_pixels(self, op: Op, *inputs: str, **changes: Any) -> Moved:
        """The op, with these in place of its first inputs, and with its output channels-last."""
        _, channels, *pixels = op.output_shape
        shape, others = [1, *(pixels or (1, 1)), channels], op.node.input[len(inputs) :]
        result = self.emit_like(op, [*inputs, *others], shape=shape, **changes)
        return Moved(result, op.output_shape)

    def _operand(self, tensor: str) -> str:
        if (values := self.model.get_initializer(tensor)) is None:
            return self.moved(tensor)
        values = np.array(values, ndmin=4).transpose(to_channels_last())
        return self.constant(values, self.model.get_tensor_datatype(tensor))

    def _join(self, op: Op) -> Moved | None:
        """FINN drops a flatten whatever follows it, and only a matrix layer can do without."""
        rank, moved = len(op.output_shape), list(map(self.has_moved, op.node.input))
        can_move = all(moved) if rank == 2 else rank == 4 and any(moved)
        if not can_move or op.attribute("axis") % rank != 1:
            return None
        return self._on_pixels(op, *map(self._operand, op.node.input), axis=3)

    def _flatten(self, op: Op) -> Moved | str | None:
        """Flatten pixel by pixel, and reorder the rows of the linear layers that follow."""
        _, channels, height, width = op.input_shape
        if op.output_shape != [1, channels * height * width]:
            return None
        if height * width == 1:
            return Moved(self.moved(op.source), op.output_shape)
        layers = [node for node in op.readers if is_a(node, PlainProduct)]
        matrices = [self.model.get_initializer(layer.input[1]) for layer in layers]
        if not layers or layers != op.readers or any(weights is None for weights in matrices):
            return None
        for layer, weights in zip(layers, matrices, strict=True):
            # (channels * pixels, outputs) -> (pixels * channels, outputs)
            by_pixel = weights.reshape(channels, height * width, -1).transpose(1, 0, 2)
            kind = self.model.get_tensor_datatype(layer.input[1])
            layer.input[1] = self.constant(by_pixel.reshape(weights.shape), kind)
        return self.flatten(self.moved(op.source))

    def _upsample(self, op: Resize) -> Moved | None:
        """Make FINN's own node of a resizing that repeats each pixel an integer number of times."""
        before, after = op.input_shape, op.output_shape
        places = 1 + np.arange(np.prod(before)).reshape(before)
        repeated = places.repeat(after[2] // before[2], 2).repeat(after[3] // before[3], 3)
        if not (op.reads_integers and op.differentiable and np.array_equal(op.sources, repeated)):
            return None
        sizes = zip(("NumChannels", "HI", "WI", "HO", "WO"), (*before[1:], *after[2:]), strict=True)
        result = self.emit(
            "UpsampleNearestNeighbour",
            [self.moved(op.source)],
            [after[axis] for axis in to_channels_last()],
            **IN_FINN,
            doc_string=op.node.doc_string,
            cpp_interface="hls_vector",
            hls_style="freerunning",
            inputDataType=self.model.get_tensor_datatype(op.source).name,
            SIMD=1,
            **dict(sizes),
        )
        return Moved(result, after)

    def _max_pool(self, op: Op) -> Moved | None:
        """qonnx's pool pads only evenly. FINN's zeros serve as well, where no value is below."""
        pads, kind = op.attribute("pads", [0] * 4), self.model.get_tensor_datatype(op.source)
        is_even, (_, channels, height, width) = pads[:2] == pads[2:], op.input_shape
        if not is_even and (not kind.is_integer() or kind.signed()):
            return None
        image = self.moved(op.source)
        if not is_even:
            image = self.emit(
                "FMPadding",
                [image],
                [1, height + pads[0] + pads[2], width + pads[1] + pads[3], channels],
                **IN_FINN,
                ImgDim=[height, width],
                Padding=pads,
                NumChannels=channels,
                inputDataType=kind.name,
                SIMD=channels,
            )
        window = {"pads": pads if is_even else [0] * 4, "strides": op.attribute("strides", [1, 1])}
        return self._on_pixels(op, image, op_type="MaxPoolNHWC", domain=QONNX_DOMAIN, **window)


def _is_channels_last_already(op: Op) -> bool:
    """Thresholds for a whole NHWC input say nothing of its layout, but their readers do."""
    if not isinstance(op, MultiThreshold) or len(op.constant(1)) > 1 or not op.readers:
        return False
    return all(attribute_of(reader, "perm") == to_channels_first() for reader in op.readers)
