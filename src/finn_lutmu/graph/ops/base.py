"""What the plugin must know about an op, and what it assumes of one that it does not know."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import onnx
import torch
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp
from torch import Tensor

from finn_lutmu.graph.rewriter import attribute_of
from finn_lutmu.graph.single_node import SingleNode, opset_of


class Flow(Enum):
    """How channels, the last axis, pass through an op."""

    NEEDS_ALL = auto()  # it reads every input channel and its outputs cannot be dropped
    JOINS = auto()  # its output channels are those of its inputs, side by side
    KEEPS = auto()  # each output channel depends on the same input channel alone
    MIXES = auto()  # it reads every input channel, and any output can be dropped
    SELECTS = auto()  # it reads some input channels, and any output can be dropped


@dataclass(frozen=True)
class Selection:
    """The channels to keep, in their new order. One may be kept twice."""

    kept: np.ndarray
    channels: int  # before the selection

    def along(self, length: int) -> np.ndarray:
        """Indices into an axis that holds the channels once or more, as a window does."""
        return (np.arange(0, length, self.channels)[:, None] + self.kept).ravel()

    def resized(self, length: int) -> int:
        return length // self.channels * len(self.kept)


class Op:
    """One node. This class itself runs any op through onnxruntime or qonnx, a sample at a time.

    A subclass gives `run` in torch operations on a batch, which also says how gradients pass.
    Passes ask these classes and their attributes, and never compare the name of an op.
    """

    flow = Flow.NEEDS_ALL
    differentiable = False
    elementwise = False  # it works in any layout, if its constants are transposed with it
    moves_values = False  # its output holds each of its input's values once, unchanged
    keeps_order = False  # it is elementwise, and a larger input never gives a smaller output
    is_matrix_layer = False  # its second input holds weights, or tables
    is_readout = False  # it ends a classifier, and leaves the ranking of the scores as it is
    gives_classes = False  # its output holds class numbers
    lifts_to_images = False  # it does on (channels, length, 1) what it does on (channels, length)
    fits_hardware = False  # in a streamlined graph, step_convert_to_hw will find hardware for it
    # For the user, if it lies between hardware layers and does not fit the hardware.
    how_to_fix = "Replace it with a layer that builds, or move it to an end of the network"
    takes_windows = False  # `run` is handed a sliding window as it is, not unfolded
    # Attributes that count the output's channels: an int, or a shape that ends in the count.
    channel_attributes: ClassVar[tuple[str, ...]] = ()

    def __init__(self, model: ModelWrapper, node: onnx.NodeProto) -> None:
        self.model, self.node = model, node
        constants = {tensor.name for tensor in model.graph.initializer}
        self.inputs = [name for name in node.input if name and name not in constants]
        self.outputs = [name for name in node.output if name]

    @property
    def opset(self) -> int:
        return opset_of(self.model, self.node.domain)

    @property
    def source(self) -> str:
        """The first stream that it reads."""
        return (self.inputs or self.node.input)[0]

    @property
    def input_shape(self) -> list[int]:
        return self.model.get_tensor_shape(self.source)

    @property
    def output_shape(self) -> list[int]:
        return self.model.get_tensor_shape(self.outputs[0])

    @property
    def readers(self) -> list[onnx.NodeProto]:
        return self.model.find_consumers(self.outputs[0])

    @property
    def reads_integers(self) -> bool:
        return all(self.model.get_tensor_datatype(name).is_integer() for name in self.inputs)

    def reduces_all_pixels(self) -> bool:
        """For one of ONNX's reductions: whether its axes are all those after the channels."""
        rank = len(self.input_shape)
        axes = self.constant(1).tolist() if any(self.node.input[1:]) else self.attribute("axes", [])
        return rank > 2 and sorted(axis % rank for axis in axes) == list(range(2, rank))

    def attribute(self, name: str, default: Any = None) -> Any:
        return attribute_of(self.node, name, default)

    def constant(self, place: int) -> np.ndarray:
        return np.array(self.model.get_initializer(self.node.input[place]))

    def set_constant(self, place: int, values: np.ndarray) -> None:
        name = self.node.input[place]
        if len(self.model.find_consumers(name)) > 1:  # others keep the shared tensor as it was
            datatype = self.model.get_tensor_datatype(name)
            name = self.node.input[place] = self.model.make_new_valueinfo_name()
            self.model.set_tensor_datatype(name, datatype)
        self.model.set_initializer(name, np.ascontiguousarray(values, np.float32))
        vars(self).pop("_constants", None)

    def batch_shape(self, tensor: str) -> tuple[int, ...]:
        """FINN's tensors hold one sample, with a leading 1 that a batch takes over."""
        return (-1, *self.model.get_tensor_shape(tensor)[1:])

    def channel_constants(self) -> dict[int, int]:
        """The constant inputs that hold something for each output channel: place -> axis."""
        return {}

    def keep_outputs(self, selection: Selection) -> None:
        """Rewrite the node to give only the selected channels. Tensor shapes are left alone."""
        for place, axis in self.channel_constants().items():
            values = self.constant(place)
            self.set_constant(place, values.take(selection.along(values.shape[axis]), axis))
        for name in self.channel_attributes:
            size = self.attribute(name)
            if isinstance(size, list):
                getCustomOp(self.node).set_nodeattr(name, [*size[:-1], selection.resized(size[-1])])
            elif size is not None:
                getCustomOp(self.node).set_nodeattr(name, selection.resized(size))
        # FINN starts some ops at their number of channels, which need not divide the new one.
        for name in ("PE", "SIMD") if self.flow is Flow.KEEPS else ():
            if self.attribute(name):
                getCustomOp(self.node).set_nodeattr(name, 1)

    @cached_property
    def _constants(self) -> dict[int, Tensor]:
        places = (p for p, name in enumerate(self.node.input) if name and name not in self.inputs)
        return {place: to_tensor(self.constant(place)) for place in places}

    def operands(self, streams: Sequence[Tensor], count: int) -> list[Any]:
        """The node's first `count` inputs, each in its place. One that is left out is None."""
        by_name = dict(zip(self.inputs, streams, strict=True))
        constants = {place: x.to(streams[0].device) for place, x in self._constants.items()}
        names = [*self.node.input, *[""] * count][:count]
        return [by_name.get(name, constants.get(place)) for place, name in enumerate(names)]

    @cached_property
    def _alone(self) -> SingleNode:
        return SingleNode(self.model, self.node)

    def run(self, *values: Any) -> Any:
        """Outputs for a batch: one value, or a tuple if the node has several."""
        model = self.model
        constants = {name: model.get_initializer(name) for name in self.node.input if name}
        streams = [
            value.detach().cpu().numpy().reshape(-1, *model.get_tensor_shape(name)).astype(kind)
            for name, value, kind in zip(
                self.inputs, values, map(self._container, self.inputs), strict=True
            )
        ]
        results = [
            self._alone(constants | dict(zip(self.inputs, sample, strict=True)))
            for sample in zip(*streams, strict=True)
        ]
        outputs = tuple(
            to_tensor(np.stack(column)).reshape(self.batch_shape(name)).to(values[0].device)
            for name, column in zip(self.outputs, zip(*results, strict=True), strict=True)
        )
        return outputs if len(outputs) > 1 else outputs[0]

    def _container(self, tensor: str) -> np.dtype:
        element = self.model.get_tensor_valueinfo(tensor).type.tensor_type.elem_type
        return onnx.helper.tensor_dtype_to_np_dtype(element)


def reshaped(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """As `x.reshape`, except that a crop of such an NHWC image keeps its own size."""
    is_image = x.ndim == len(shape) == 4 and x.shape[3] == shape[3]
    return x if is_image and x.shape[1] * x.shape[2] < shape[1] * shape[2] else x.reshape(shape)


def to_tensor(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(values, np.float32))


KNOWN_OPS: dict[str, type[Op]] = {}


def describes(*op_types: str) -> Callable[[Any], Any]:
    """Register a class for these op types, and for their _hls and _rtl forms."""

    def register(description: type[Op]) -> type[Op]:
        KNOWN_OPS.update(dict.fromkeys(op_types, description))
        return description

    return register
