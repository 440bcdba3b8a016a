"""The twin's stand-in for an exact layer that loses inputs, bits and weights while it trains."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from qonnx.core.datatype import DataType
from torch import Tensor

from finn_lutmu.design.form import Form
from finn_lutmu.finetune.integers import RoundThrough
from finn_lutmu.finetune.layers import FilterLayer, exported
from finn_lutmu.finetune.shrinking import (
    MEMORY,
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

_SLACK = 1.01  # on the weights that are not zero, whose number wavers in training


def _levels(bits: int) -> int:
    return 2**bits - 1


def usual_density(bits: float) -> float:
    """The share of a bell curve that does not round to zero."""
    return 1 - 0.9 / 2 ** (bits - 1)


class ShrinkingWeights(ShrinkingIntegers):
    def __init__(self, values: np.ndarray, lowest: float, highest: float, bits: int) -> None:
        super().__init__(values, lowest, highest, bits)
        self._first_bits = bits

    @property
    def reach(self) -> float:
        is_cut = (bits := int(self.bits)) < self._first_bits
        return _levels(bits) / 2 - 0.01 if is_cut else self._reach

    def forward(self) -> Tensor:
        """A weight that is taken out stays out. With a gradient, it would return far too large."""
        middle = self.middle if int(self.bits) == self._first_bits else 0
        return RoundThrough.apply(self.latent, middle, self.reach) * self.live


class ShrinkingExactLayer(ShrinkingLayer, FilterLayer):
    """A `pinned` one only loses the columns that nothing reads."""

    weights: ShrinkingWeights
    input_variances: Tensor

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
        self.register_buffer("input_variances", torch.full_like(self.inputs, 1e-3))
        if self.zeros is not None:
            self.weights.live -= self.zeros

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
        """Only a normalisation makes up for the mean of what is taken out."""
        centred = vectors - vectors.mean(0) * self.is_normalised
        self.input_variances.lerp_(centred.square().mean(0), 1 - MEMORY)

    def variances(self) -> Tensor:
        squares = (self.weights.latent.detach() * self.weights.reach).square() * self.weights.live
        return squares * self.input_variances[:, None] * self._left

    def form(self) -> Any:
        bits, density = int(self.weights.bits), self._not_zero.sum() / float(self._left.sum())
        form = replace(super().form(), weight_bits=bits, density=float(density))
        return replace(form, narrow=True) if bits < self._bits else form

    def own_cuts(self) -> Sequence[tuple[float, Callable[[Any], Form]]]:
        form, cuts = self.form(), []
        shares = thinnings(self.importance()[self._not_zero])[: None if self._may_thin else 1]
        for bits in range(form.weight_bits, 1, -1) if self._may_round else [form.weight_bits]:
            rounding = rounding_damage(_levels(max(bits, 2)))
            rounding -= rounding_damage(_levels(max(form.weight_bits, 2)))
            most = form.density * usual_density(bits) / usual_density(form.weight_bits)
            change = setting(weight_bits=bits, narrow=form.narrow or bool(rounding))
            cuts += [
                (rounding + more, partial(change, density=most * share)) for share, more in shares
            ]
        return cuts

    def cut_to(self, forms: Forms) -> None:
        form, weights = forms[self.name], self.weights
        if form.weight_bits < int(weights.bits):
            weights.bits.fill_(form.weight_bits)
            weights.rescale(_levels(form.weight_bits), self._left * weights.live, 1.0)
        not_zero, wanted = self._not_zero, max(1, round(form.density * float(self._left.sum())))
        if self._may_thin and not_zero.sum() > _SLACK * wanted:
            importance = self.importance()
            least = np.sort(importance[not_zero])[-wanted]
            weights.live *= weights.live.new_tensor(importance >= least)

    def tend(self) -> None:
        if self._may_round and self.weights.live.all():
            self.weights.rescale(_levels(int(self.weights.bits)), self._left, 0.1)

    def write_back(self, op: ExactLayer, columns: np.ndarray) -> None:
        super().write_back(op, columns)
        write_notes(op.node, is_narrowed=1, is_thinned=int(not self.weights.live.all()))
        if (bits := int(self.weights.bits)) < self._bits:
            op.model.set_tensor_datatype(op.node.input[op.WEIGHTS], DataType[f"INT{bits}"])
            set_attributes(op.node, weightDataType=f"INT{bits}")
