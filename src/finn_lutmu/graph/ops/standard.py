"""ONNX's own float layers: those of a source model, and those that stay on the host."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from finn_lutmu.graph.ops.base import Op, describes


class FloatLayer(Op):
    """A matrix layer of ONNX's own."""

    is_matrix_layer = True

    @property
    def has_integer_weights(self) -> bool:
        return self.model.get_tensor_datatype(self.node.input[1]).is_integer()

    @property
    def how_to_fix(self) -> str:  # type: ignore[override]
        if self.has_integer_weights:
            return "Put an activation quantiser of at most 8 bits, with one scale, right before it"
        return "Quantise its weights, with a scale for the tensor or for each output"


class _Sliding(Op):
    """A convolution or a pool on NCHW. onnxruntime takes the forms that torch does not have."""

    lifts_to_images = True

    @cached_property
    def differentiable(self) -> bool:  # type: ignore[override]
        plain = self.attribute("auto_pad", "NOTSET") in ("NOTSET", "VALID")
        return plain and not self.attribute("ceil_mode") and len(self.inputs) == 1

    def _padded(self, x: Tensor, value: float) -> Tensor:
        starts, ends = np.reshape(self.attribute("pads", [0, 0]), (2, -1))[:, ::-1].tolist()
        sides = [side for pair in zip(starts, ends, strict=True) for side in pair]
        return functional.pad(x, sides, value=value) if any(sides) else x

    def _steps(self, x: Tensor) -> tuple[list[int], list[int]]:
        ones = [1] * (x.ndim - 2)
        return self.attribute("strides", ones), self.attribute("dilations", ones)

    def _slide(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def run(self, x: Tensor, *more: Tensor) -> Tensor:
        return self._slide(x) if self.differentiable else super().run(x, *more)


@describes("Conv")
class Convolution(_Sliding, FloatLayer):
    def convolve(self, x: Tensor, weights: Tensor, bias: Tensor | None = None) -> Tensor:
        convolve, (stride, dilation) = getattr(functional, f"conv{x.ndim - 2}d"), self._steps(x)
        starts, ends = np.reshape(self.attribute("pads", [0, 0]), (2, -1)).tolist()
        x, padding = (x, starts) if starts == ends else (self._padded(x, 0), 0)
        if x.ndim == 4:  # about twice as fast, for the pools and layers that follow too
            x = x.contiguous(memory_format=torch.channels_last)
        return convolve(x, weights, bias, stride, padding, dilation, self.attribute("group", 1))

    def windows(self, x: Tensor) -> Tensor:
        """(samples, channels * kernel positions, output pixels) of a 1-D or 2-D convolution."""
        stride, dilation = self._steps(x)
        sizes = ((*size, 1)[:2] for size in (self.constant(1).shape[2:], dilation, stride))
        kernel, gaps, steps = sizes
        image = self._padded(x, 0)
        return functional.unfold(image.reshape(*image.shape[:3], -1), kernel, gaps, 0, steps)

    def _slide(self, x: Tensor) -> Tensor:
        return self.convolve(*self.operands((x,), 3))


@describes("MaxPool")
class MaxPool(_Sliding):
    how_to_fix = (
        "Pool quantised values, with no dilation, ceil_mode off, no stride above the kernel, and "
        "padding only after a ReLU"
    )

    def _slide(self, x: Tensor) -> Tensor:
        pool, (stride, dilation) = getattr(functional, f"max_pool{x.ndim - 2}d"), self._steps(x)
        kernel = self.attribute("kernel_shape")
        return pool(self._padded(x, -torch.inf), kernel, stride, 0, dilation)


@describes("AveragePool")
class AveragePool(_Sliding):
    how_to_fix = "Pool quantised values, with ceil_mode off and count_include_pad on"

    def _slide(self, x: Tensor) -> Tensor:
        pool, kernel = getattr(functional, f"avg_pool{x.ndim - 2}d"), self.attribute("kernel_shape")
        counted = self._padded(torch.ones_like(x[:1, :1]), self.attribute("count_include_pad", 0))
        stride, _ = self._steps(x)
        return pool(self._padded(x, 0), kernel, stride) / pool(counted, kernel, stride)


@describes("ReduceMean")
class Mean(Op):
    differentiable = True

    @property
    def over_all_pixels(self) -> bool:
        return self.reduces_all_pixels()

    def run(self, x: Tensor) -> Tensor:
        axes = self.constant(1).tolist() if len(self.node.input) > 1 else self.attribute("axes")
        means = x.mean([axis for axis in axes or range(x.ndim) if axis % x.ndim])
        return means.reshape(self.batch_shape(self.outputs[0]))


@describes("GlobalAveragePool")
class GlobalMean(Mean):
    over_all_pixels = lifts_to_images = True

    def run(self, x: Tensor) -> Tensor:
        return x.mean(tuple(range(2, x.ndim)), keepdim=True)


@describes("Gemm")
class Product(FloatLayer):
    differentiable = True

    def run(self, *streams: Tensor) -> Tensor:
        if self.attribute("transA") or self.node.input[0] not in self.inputs:
            return super().run(*streams)
        x, weights, bias = self.operands(streams, 3)
        product = x @ (weights.T if self.attribute("transB") else weights)
        if (alpha := self.attribute("alpha", 1.0)) != 1:
            product = alpha * product
        return product if bias is None else product + self.attribute("beta", 1.0) * bias


@describes("MatMul")
class PlainProduct(Product):
    """With no bias, factor or transposed input."""

    @property
    def fits_hardware(self) -> bool:  # type: ignore[override]
        # On a sequence of vectors, FINN's own streamlining may yet move the input's scale.
        is_sequence = len(self.input_shape) == 3
        return self.has_integer_weights and (is_sequence or self.reads_integers)


@describes("BatchNormalization")
class Normalisation(Op):
    differentiable = lifts_to_images = True

    def run(self, x: Tensor) -> Tensor:
        _, gain, bias, mean, variance = self.operands((x,), 5)
        return functional.batch_norm(
            x, mean, variance, gain, bias, eps=self.attribute("epsilon", 1e-5)
        )


@describes("Softmax", "LogSoftmax")
class Softmax(Op):
    differentiable = is_readout = True

    def run(self, x: Tensor) -> Tensor:
        normalise = torch.softmax if self.node.op_type == "Softmax" else torch.log_softmax
        if self.opset >= 13:
            return normalise(x, self.attribute("axis", -1))
        return normalise(x.flatten(self.attribute("axis", 1)), -1).view(x.shape)
