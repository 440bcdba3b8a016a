"""Rewrites layers that FINN has no hardware for as layers that it has."""

import numpy as np
import onnx
import scipy.linalg
from qonnx.core.datatype import DataType
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.graph.ops import is_a
from finn_lutmu.graph.ops.base import Op
from finn_lutmu.graph.ops.source_only import Maximum
from finn_lutmu.graph.ops.standard import AveragePool, Convolution, GlobalMean, Mean
from finn_lutmu.graph.ops.structural import Pad
from finn_lutmu.graph.sweep import Sweep


class RewriteLayers(Sweep[str]):
    """Padding layers go into their convolutions, grouped convolutions become dense ones, and
    average pools become depthwise sums. Results stay the same. Apply it before AbsorbScales.
    """

    def rewrite(self, op: Op) -> str | None:
        match op:
            case Convolution() if op.differentiable:
                return self._convolution(op)
            case AveragePool() if op.differentiable:
                return self._average_pool(op)
            case Maximum() | Mean() if op.over_all_pixels and not isinstance(op, GlobalMean):
                return self._global_pool(op)
        return None

    def _convolution(self, op: Op) -> str:
        source, weights = op.source, op.constant(1)
        ones = [1] * (weights.ndim - 2)
        pads = np.array(op.attribute("pads", [0, 0] * len(ones)))
        before = self.model.find_producer(source)
        if is_a(before, Pad) and (sides := _zero_padding(self.model, before)) is not None:
            source, pads = before.input[0], pads + sides

        groups, kind = op.attribute("group", 1), self.model.get_tensor_datatype(op.node.input[1])
        depthwise = groups == len(weights) and weights.shape[1] == 1
        if groups > 1 and not depthwise and kind.is_integer():
            blocks = weights.reshape(groups, len(weights) // groups, -1)
            weights = scipy.linalg.block_diag(*blocks).reshape(len(weights), -1, *weights.shape[2:])
            groups, kind = 1, DataType["INT2"] if kind == DataType["BIPOLAR"] else kind
        return self.emit_like(
            op,
            [self.as_it_was(source), self.constant(weights, kind), *op.node.input[2:]],
            auto_pad="NOTSET",
            pads=pads.tolist(),
            group=groups,
            kernel_shape=list(weights.shape[2:]),
            strides=op.attribute("strides", ones),
            dilations=op.attribute("dilations", ones),
        )

    def _average_pool(self, op: Op) -> str | None:
        (_, channels, *sides), kernel = op.input_shape, op.attribute("kernel_shape")
        pads = op.attribute("pads", [0, 0] * len(kernel))
        if not op.attribute("count_include_pad") if any(pads) else kernel == sides:
            return None
        # FINN would narrow weights of 1 to a single bit, and then refuse them.
        weights = self.constant(np.full((channels, 1, *kernel), 2), DataType["UINT2"])
        sums = self.emit_for(
            op,
            "Conv",
            [self.as_it_was(op.source), weights],
            group=channels,
            kernel_shape=kernel,
            pads=pads,
            strides=op.attribute("strides", [1] * len(kernel)),
            dilations=[1] * len(kernel),
        )
        return self.with_constant("Div", sums, 2 * np.prod(kernel))

    def _global_pool(self, op: Op) -> str:
        """For a maximum or a mean over all pixels."""
        (_, channels, *pixels), inputs = op.input_shape, [self.as_it_was(op.source)]
        shape = [1, channels, *[1] * len(pixels)]
        window = {"kernel_shape": pixels, "strides": pixels} if isinstance(op, Maximum) else {}
        pool = "MaxPool" if window else "GlobalAveragePool"
        pooled = self.emit_for(op, pool, inputs, shape=shape, **window)
        return pooled if shape == op.output_shape else self.flatten(pooled)


def _zero_padding(model: ModelWrapper, node: onnx.NodeProto) -> np.ndarray | None:
    """A padding layer's sides as a convolution would state them, if one can."""
    op = Pad(model, node)
    adds_zeros = op.attribute("mode", "constant") == "constant" and op.differentiable
    if not adds_zeros or any(node.input[3:]):
        return None
    sides = np.reshape(op.attribute("pads") or op.constant(1), (2, -1))
    return None if sides[:, :2].any() or sides.min() < 0 else sides[:, 2:].ravel()
