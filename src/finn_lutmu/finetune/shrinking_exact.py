"""The twin's stand-in for an exact layer that loses inputs, bits and weights while it trains."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from qonnx.core.datatype import DataType
from torch import Tensor

from finn_lutmu.finetune.integers import RoundThrough
from finn_lutmu.finetune.layers import FilterLayer, exported
from finn_lutmu.finetune.shrinking import (
    MEMORY,
    Cut,
    Forms,
    ShrinkingIntegers,
    ShrinkingLayer,
    rounding_damage,
    setting,
    thinnings,
)
from finn_lutmu.finetune.tuning import Tuning
from finn_lutmu.fitting.replace import ends_in_thresholds
from finn_lutmu.graph.layers import write_notes
from finn_lutmu.graph.ops.matrix import ExactLayer
from finn_lutmu.graph.rewriter import set_attributes
from finn_lutmu.graph.windows import Value

_THINNING_DAMAGE = 0.5  # of what the weights gave: training chooses again which ones stay
_THINNED = 1.1  # times as many weights as are kept would be other than zero


def _levels(bits: int) -> int:
    return 2**bits - 1


class ShrinkingWeights(ShrinkingIntegers):
    def __init__(self, values: np.ndarray, lowest: float, highest: float, bits: int) -> None:
        super().__init__(values, lowest, highest, bits)
        self._first_bits = bits

    def rounded(self) -> Tensor:
        if (bits := int(self.bits)) == self._first_bits:
            return super().forward()
        return RoundThrough.apply(self.latent, 0, _levels(bits) / 2 - 0.01)

    def forward(self) -> Tensor:
        """A weight that is left out still gets its gradient, and so can come back."""
        weights = self.rounded()
        return weights - weights.detach() * (1 - self.live)


class ShrinkingExactLayer(ShrinkingLayer, FilterLayer):
    """A `pinned` one only loses the columns that nothing reads."""

    weights: ShrinkingWeights
    input_variances: Tensor
    density: Tensor  # the most of its weights that may be other than zero

    def __init__(self, op: ExactLayer, tuning: Tuning, pinned: bool = False) -> None:
        self._bits = op.weight_type.bitwidth()
        FilterLayer.__init__(self, op, tuning)
        self._begin(op)
        self.pinned = pinned
        self.is_normalised = ends_in_thresholds(op)  # so that the scale of its sums is free
        self._may_thin = not pinned and self._bits > 1
        self._may_round = self._may_thin and self.is_normalised and op.weight_type.signed()
        # The weight with which an input has no effect: half a bit agrees with 0 and 1 alike.
        self._neutral = 0.5 if op.attribute("binaryXnorMode") else 0.0
        self.register_buffer("input_variances", torch.full_like(self.inputs, 1e-6))
        self.register_buffer("density", torch.tensor(float(self.first_form.density)))
        self.zeros = None  # it chooses them anew

    def _new_weights(self, values: np.ndarray, lowest: float, highest: float) -> ShrinkingWeights:
        return ShrinkingWeights(values, lowest, highest, self._bits)

    @property
    def input_dims(self) -> np.ndarray:
        return np.arange(len(self.inputs))[:, None]

    @property
    def rows(self) -> np.ndarray:
        return exported(self.inputs) > 0

    @property
    def _left(self) -> Tensor:
        return self.inputs[:, None] * self.columns

    @property
    def _not_zero(self) -> np.ndarray:
        return exported((self._matrix() - self._neutral) * self._left != 0)

    def _matrix(self) -> Tensor:
        return (super()._matrix() - self._neutral) * self.inputs[:, None] + self._neutral

    def _accumulate(self, x: Value) -> Tensor:
        sums = super()._accumulate(x)
        if self._op.counts_bits:  # each input that is left out has counted as half an agreement
            sums = sums - (len(self.inputs) - self.inputs.sum()) / 2
        return self._observed(x, sums)

    def statistics(self) -> list[Tensor]:
        return [self.sensitivity, self.input_variances]

    def _observe(self, vectors: Tensor) -> None:
        self.input_variances.mul_(MEMORY).add_(vectors.var(0, correction=0))

    def _latent_variances(self) -> Tensor:
        return self.weights.latent.detach().square() * self.input_variances[:, None] * self._left

    def variances(self) -> Tensor:
        return self._latent_variances() * self.inputs.new_tensor(self._not_zero)

    def form(self) -> Any:
        bits, density = int(self.weights.bits), self._not_zero.sum() / float(self._left.sum())
        form = replace(super().form(), weight_bits=bits, density=float(density))
        return replace(form, narrow=True) if bits < self._bits else form

    def cuts(self) -> list[Cut]:
        form, cuts = self.form(), []
        importance, shares = self._importance_of_all(), [(1.0, 0.0)]
        if self._may_thin:
            shares = thinnings(importance[importance > 0], self._not_zero.sum())
        for bits in range(form.weight_bits, 1, -1) if self._may_round else [form.weight_bits]:
            rounding = rounding_damage(_levels(max(bits, 2)))
            rounding -= rounding_damage(_levels(max(form.weight_bits, 2)))
            # With fewer bits, more weights round to zero.
            most = min(form.density, 1 - 0.9 / 2 ** (bits - 1)) if rounding else form.density
            narrow = form.narrow or bool(rounding)
            for share, damage in shares:
                change = setting(weight_bits=bits, density=min(1, most * share), narrow=narrow)
                cuts.append(Cut(rounding + _THINNING_DAMAGE * damage, {self.name: change}))
        return cuts

    def cut_to(self, forms: Forms) -> None:
        form = forms[self.name]
        if form.weight_bits < int(self.weights.bits):
            self.weights.bits.fill_(form.weight_bits)
            self.weights.rescale(_levels(form.weight_bits), self._left, 1.0)
        if self._may_thin:
            self.density.fill_(form.density)
            self._choose_weights()

    def _importance_of_all(self) -> np.ndarray:
        """Whether they are left out or not. It is 0 only for weights that would be."""
        importance = self.importance(self._latent_variances()) + 1e-30
        return importance * exported(self.weights.rounded() * self._left != 0)

    def _choose_weights(self) -> None:
        importance = self._importance_of_all()
        count = max(1, round(float(self.density * self._left.sum())))
        live = np.zeros(importance.shape, np.float32)
        live.flat[np.argpartition(-importance, count - 1, axis=None)[:count]] = 1
        self.weights.live.copy_(torch.from_numpy(live))

    def tend(self) -> None:
        if self._may_round:
            self.weights.rescale(_levels(int(self.weights.bits)), self._left, 0.1)
        if self._may_thin:
            self._choose_weights()

    def write_back(self, op: ExactLayer, columns: np.ndarray) -> None:
        super().write_back(op, columns)
        if np.count_nonzero(self._importance_of_all()) > _THINNED * self._not_zero.sum():
            write_notes(op.node, is_thinned=1)
        if (bits := int(self.weights.bits)) < self._bits:
            op.model.set_tensor_datatype(op.node.input[op.WEIGHTS], DataType[f"INT{bits}"])
            set_attributes(op.node, weightDataType=f"INT{bits}")
