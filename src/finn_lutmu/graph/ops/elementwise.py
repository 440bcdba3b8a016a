"""Ops that treat each element alone."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from qonnx.core.datatype import DataType
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp
from torch import Tensor

from finn_lutmu.graph.ops.base import Flow, Op, Selection, describes, to_tensor
from finn_lutmu.graph.ops.matrix import read_activation
from finn_lutmu.unit.definition import Activation

_ARITHMETIC: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "Add": torch.add,
    "Sub": torch.sub,
    "Mul": torch.mul,
    "Div": torch.div,
    "Max": torch.maximum,
}


@describes("Thresholding")
class Thresholding(Op):
    THRESHOLDS = 1
    flow = Flow.KEEPS
    differentiable = True
    channel_attributes = ("NumChannels",)

    @cached_property
    def activation(self) -> Activation:
        return read_activation(self, self.THRESHOLDS, self.attribute("NumChannels"))

    def run(self, x: Tensor) -> Tensor:
        x = x.reshape(self.batch_shape(self.outputs[0]))
        return torch.from_numpy(self.activation(x.numpy()))

    def store_thresholds(self, thresholds: np.ndarray) -> None:
        """Store real values. FINN's step_minimize_bit_width rounds them and picks their type."""
        self.set_constant(self.THRESHOLDS, thresholds)
        self.model.set_tensor_datatype(self.node.input[self.THRESHOLDS], DataType["FLOAT32"])
        getCustomOp(self.node).set_nodeattr("weightDataType", "FLOAT32")

    def channel_constants(self) -> dict[int, int]:
        return {self.THRESHOLDS: 0} if len(self.constant(self.THRESHOLDS)) > 1 else {}


def mend_unsigned_thresholds(model: ModelWrapper) -> None:
    """FINN fails on a negative threshold for an unsigned input, though it only means "always"."""
    for node in model.get_nodes_by_op_type("Thresholding"):
        op = Thresholding(model, node)
        unsigned = not model.get_tensor_datatype(node.input[0]).signed()
        if unsigned and (thresholds := op.constant(op.THRESHOLDS)).min() < 0:
            op.store_thresholds(thresholds.clip(0))


@describes(*_ARITHMETIC, *(f"Elementwise{name}" for name in _ARITHMETIC), "AddStreams")
class Arithmetic(Op):
    """Two streams, or a stream and a constant."""

    differentiable = True
    channel_attributes = ("out_shape", "NumChannels")

    @property
    def flow(self) -> Flow:  # type: ignore[override]
        widths = {self.model.get_tensor_shape(name)[-1] for name in (*self.inputs, *self.outputs)}
        return Flow.KEEPS if len(widths) == 1 else Flow.NEEDS_ALL

    @cached_property
    def _constants(self) -> dict[int, Tensor]:
        places = [place for place, name in enumerate(self.node.input) if name not in self.inputs]
        return {place: to_tensor(self.constant(place)) for place in places}

    def run(self, *streams: Tensor) -> Tensor:
        name = next(name for name in _ARITHMETIC if name in self.node.op_type)
        operands = list(streams)
        for place, constant in self._constants.items():
            operands.insert(place, constant.to(streams[0].device))
        return _ARITHMETIC[name](*operands)

    def channel_constants(self) -> dict[int, int]:
        shapes = {place: constant.shape for place, constant in self._constants.items()}
        return {place: -1 for place, shape in shapes.items() if shape and shape[-1] > 1}

    def keep_outputs(self, selection: Selection) -> None:
        super().keep_outputs(selection)
        vars(self).pop("_constants", None)
        for name in ("lhs_shape", "rhs_shape"):
            shape = self.attribute(name)
            if shape and shape[-1] > 1:
                resized = [*shape[:-1], selection.resized(shape[-1])]
                getCustomOp(self.node).set_nodeattr(name, resized)


@describes("Relu", "Sigmoid", "Tanh", "Identity")
class Curve(Op):
    flow = Flow.KEEPS
    differentiable = True

    def run(self, x: Tensor) -> Tensor:
        name = self.node.op_type.lower()
        return x if name == "identity" else getattr(torch, name)(x)
