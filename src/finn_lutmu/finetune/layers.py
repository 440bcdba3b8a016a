"""Trainable stand-ins for thresholds and exact layers, and how each writes itself back."""

from dataclasses import replace
from typing import Any

import numpy as np
from qonnx.core.datatype import DataType
from torch import Tensor, nn

from finn_lutmu.finetune.activation import TrainableActivation
from finn_lutmu.finetune.integers import Integers
from finn_lutmu.finetune.tuning import Tuning
from finn_lutmu.graph.layers import notes_of
from finn_lutmu.graph.ops.base import reshaped, to_tensor
from finn_lutmu.graph.ops.elementwise import Thresholding
from finn_lutmu.graph.ops.matrix import ExactLayer
from finn_lutmu.graph.rewriter import set_attributes
from finn_lutmu.graph.windows import Value, unfolded
from finn_lutmu.kernels.byte_gradients import SAMPLING_VARIANCE
from finn_lutmu.training.optimiser import Muon, Trained
from finn_lutmu.unit.definition import Activation


def exported(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def merged_columns(
    whole: np.ndarray, trained: np.ndarray, columns: np.ndarray, axis: int
) -> np.ndarray:
    """The unpruned array, with the trained values in the columns that survive pruning."""
    merged = np.array(whole, trained.dtype)
    np.moveaxis(merged, axis, 0)[columns] = np.moveaxis(trained, axis, 0)
    return merged


def store_activation(op: ExactLayer | Thresholding, activation: Activation) -> None:
    op.store_thresholds(activation.thresholds)
    set_attributes(op.node, outputDataType=activation.datatype.name, ActVal=activation.bias)
    if isinstance(op, Thresholding):
        set_attributes(op.node, numSteps=activation.thresholds.shape[1])


class TwinLayer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.activation: TrainableActivation | None = None

    def sums(self, x: Value) -> Tensor:
        """The layer's outputs before its activation."""
        raise NotImplementedError

    def forward(self, x: Value) -> Tensor:
        sums = self.sums(x)
        return self.activation(sums) if self.activation else sums

    def rates(self) -> list[Trained]:
        """Each parameter that is trained, with its share of the learning rate."""
        raise NotImplementedError

    def constrain(self) -> None:
        """Called after each step, to bring the parameters back into their ranges."""

    def write_back(self, op: Any, columns: np.ndarray) -> None:
        """Store the parameters in the same op of the unpruned graph."""
        raise NotImplementedError

    def _activation_rates(self, tuning: Tuning) -> list[Trained]:
        parameters = self.activation.parameters() if self.activation else ()
        return [Trained(parameter, tuning.norm_rate) for parameter in parameters]

    def _trained_activation(self, whole: Activation, columns: np.ndarray) -> Activation:
        assert self.activation is not None
        trained = self.activation.as_stored()
        others = whole.thresholds[:, : self.activation.steps]
        return replace(trained, thresholds=merged_columns(others, trained.thresholds, columns, 0))


class TwinThresholding(TwinLayer):
    def __init__(self, op: Thresholding, tuning: Tuning) -> None:
        super().__init__()
        self._shape, self._tuning = op.batch_shape(op.outputs[0]), tuning
        whole_inputs = op.model.get_tensor_datatype(op.inputs[0]).is_integer()
        self.activation = TrainableActivation(op.activation, whole_inputs)

    def sums(self, x: Value) -> Tensor:
        return reshaped(unfolded(x), self._shape)

    def rates(self) -> list[Trained]:
        return self._activation_rates(self._tuning)

    def write_back(self, op: Thresholding, columns: np.ndarray) -> None:
        store_activation(op, self._trained_activation(op.activation, columns))


class TwinExactLayer(TwinLayer):
    zeros: Tensor | None  # the weights that a search took out
    sampling_variance = 0.0  # every window passes its gradient back

    def __init__(self, op: ExactLayer, tuning: Tuning) -> None:
        super().__init__()
        self._op, self._tuning, self._shape = op, tuning, op.batch_shape(op.outputs[0])
        weights, kind = op.constant(op.WEIGHTS), op.weight_type
        self._bipolar = kind == DataType["BIPOLAR"]
        if self._bipolar:
            self.weights = self._new_weights((weights + 1) / 2, 0, 1)
        else:
            self.weights = self._new_weights(weights, *op.weight_range)
        zeros = to_tensor(weights == 0) if notes_of(op.node).get("is_thinned") else None
        self.register_buffer("zeros", zeros, persistent=False)
        self.weights.requires_grad_(tuning.weight_rate > 0)
        if op.activation:
            self.activation = TrainableActivation(op.activation, True)

    def _new_weights(self, values: np.ndarray, lowest: float, highest: float) -> Integers:
        return Integers(values, lowest, highest)

    def _matrix(self) -> Tensor:
        return 2 * self.weights() - 1 if self._bipolar else self.weights()

    def _accumulate(self, x: Value) -> Tensor:
        return self._op.accumulate(x, self._matrix(), self.sampling_variance)

    def sums(self, x: Value) -> Tensor:
        sums = reshaped(self._accumulate(x), self._shape)
        return sums if self.training else sums.round()  # a GPU's convolution may be inexact

    def rates(self) -> list[Trained]:
        return [
            Trained(self.weights.latent, self._tuning.weight_rate),
            *self._activation_rates(self._tuning),
        ]

    def constrain(self) -> None:
        self.weights.constrain()
        if self.zeros is not None:
            self.weights.hold_at_zero(self.zeros)

    def write_back(self, op: ExactLayer, columns: np.ndarray) -> None:
        weights = merged_columns(op.constant(op.WEIGHTS), exported(self._matrix()), columns, 1)
        op.set_constant(op.WEIGHTS, weights)
        if op.activation:
            store_activation(op, self._trained_activation(op.activation, columns))


class FilterLayer(TwinExactLayer):
    """A convolution's weights take Muon's steps, which get more out of each sample."""

    sampling_variance = SAMPLING_VARIANCE

    def rates(self) -> list[Trained]:
        weights, *others = super().rates()
        return [replace(weights, rule=Muon) if len(self._shape) == 4 else weights, *others]
