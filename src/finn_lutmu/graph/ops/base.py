"""What the plugin must know about an op, and what it assumes of one that it does not know."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, ClassVar

import numpy as np
import onnx
import torch
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.core.onnx_exec import execute_node
from qonnx.custom_op.registry import getCustomOp
from torch import Tensor

from finn_lutmu.graph.rewriter import attribute_of


class Flow(Enum):
    """How channels, the last axis, pass through an op."""

    NEEDS_ALL = auto()  # it reads every input channel and its outputs cannot be dropped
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
    """One node. As it stands, this class runs any op through qonnx, a sample at a time.

    A subclass gives `run` in torch operations on a batch, which also says how gradients pass.
    """

    flow = Flow.NEEDS_ALL
    differentiable = False
    takes_windows = False  # `run` is handed a sliding window as it is, not unfolded
    # Attributes that count the output's channels: an int, or a shape that ends in the count.
    channel_attributes: ClassVar[tuple[str, ...]] = ()

    def __init__(self, model: ModelWrapper, node: onnx.NodeProto) -> None:
        self.model, self.node = model, node
        constants = {tensor.name for tensor in model.graph.initializer}
        self.inputs = [name for name in node.input if name and name not in constants]
        self.outputs = list(node.output)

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

    def run(self, *values: Any) -> Any:
        """Outputs for a batch: one value, or a tuple if the node has several."""
        model, node = self.model, self.node
        names = [name for name in (*node.input, *node.output) if name]
        start = {name: model.get_initializer(name) for name in names}
        shapes = {name: model.get_tensor_shape(name) for name in (*self.inputs, *self.outputs)}
        kinds = {name: self._container(name) for name in shapes}
        start.update({name: np.zeros(shapes[name], kinds[name]) for name in self.outputs})
        opset = {entry.domain: entry.version for entry in model.model.opset_import}.get(
            node.domain, 1
        )
        results = []
        for sample in zip(*values, strict=True):
            context = dict(start)
            for name, value in zip(self.inputs, sample, strict=True):
                context[name] = (
                    value.detach().cpu().numpy().reshape(shapes[name]).astype(kinds[name])
                )
            execute_node(node, context, model.graph, opset_version=opset)
            results.append([np.asarray(context[name], np.float32) for name in self.outputs])
        return tuple(
            torch.from_numpy(np.stack(column)).reshape(self.batch_shape(name)).to(values[0].device)
            for name, column in zip(self.outputs, zip(*results, strict=True), strict=True)
        )

    def _container(self, tensor: str) -> np.dtype:
        element = self.model.get_tensor_valueinfo(tensor).type.tensor_type.elem_type
        return onnx.helper.tensor_dtype_to_np_dtype(element)


def to_tensor(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(values, np.float32))


KNOWN_OPS: dict[str, type[Op]] = {}


def describes(*op_types: str) -> Callable[[Any], Any]:
    """Register a class for these op types, and for their _hls and _rtl forms."""

    def register(description: type[Op]) -> type[Op]:
        KNOWN_OPS.update(dict.fromkeys(op_types, description))
        return description

    return register
