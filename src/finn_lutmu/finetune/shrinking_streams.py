"""The cuts that several layers share: a stream's channels, and the bits of its values."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from qonnx.core.datatype import DataType
from qonnx.core.modelwrapper import ModelWrapper
from scipy.cluster.hierarchy import DisjointSet

from finn_lutmu.design.form import Form
from finn_lutmu.finetune.activation import TrainableActivation
from finn_lutmu.finetune.shrinking import Cut, Forms, ShrinkingLayer, damage_of, rounding_damage
from finn_lutmu.graph.rewriter import attribute_of, set_attributes

_SMOOTH = 2**16 * 3**6 * 5**3 * 7  # its divisors have many of their own, and so fold well
_ACTIVATION_DAMAGE = 0.75  # of a bell curve's: after a ReLU, the zeros lose nothing


def level_damage(bits: float, fewer: float) -> float:
    """To a layer whose inputs are told apart by `fewer` bits each."""
    return _ACTIVATION_DAMAGE * max(0, rounding_damage(2**fewer) - rounding_damage(2**bits))


def _with_fewer_outputs(share: float, first: Callable[[Any], Form] | None, form: Form) -> Form:
    form = first(form) if first else form
    return replace(form, outputs=max(1, round(share * form.outputs)))


class Channels:
    """A `Part`: the channels of one stream. Those that one tree reads can only go together."""

    def __init__(
        self, count: int, readers: list[ShrinkingLayer], writers: list[ShrinkingLayer]
    ) -> None:
        self._count, self.readers, self.writers = count, readers, writers

    def needed(self) -> np.ndarray:
        read = [reader.input_dims[reader.rows].ravel() % self._count for reader in self.readers]
        return np.isin(np.arange(self._count), np.concatenate(read))

    def keep(self, mask: np.ndarray) -> None:
        for reader in self.readers:
            reader.keep_inputs(np.resize(mask, len(reader.inputs)))
        for writer in self.writers:
            writer.keep_columns(np.resize(mask, len(writer.columns)))

    def _groups(self) -> np.ndarray:
        """For each channel, one that stands for its group."""
        groups = DisjointSet(range(self._count))
        for reader in self.readers:
            for first, *others in np.unique(reader.input_dims[reader.rows] % self._count, axis=0):
                for other in others:
                    groups.merge(first, other)
        return np.array([groups[channel] for channel in range(self._count)])

    def _choices(self) -> list[tuple[np.ndarray, Cut]]:
        """Masks of what stays, as ever more of the least important groups go."""
        needed, groups = self.needed(), self._groups()
        shares, rows = [], []  # for each reader, by group
        for reader in self.readers:
            of_rows = groups[reader.input_dims[:, 0] % self._count]
            shares.append(np.bincount(of_rows, reader.importance().sum(1), self._count))
            rows.append(np.bincount(of_rows, reader.rows, self._count))
        weights = np.array([reader.weight for reader in self.readers])
        ranked, sizes = np.unique(groups[needed], return_counts=True)
        ranked = ranked[np.argsort(-(weights @ shares)[ranked] / sizes, kind="stable")]
        choices = []
        for count in range(len(ranked), 0, -1):
            kept, dropped = ranked[:count], ranked[count:]
            if (len(dropped) and _SMOOTH % count) or not all(own[kept].any() for own in rows):
                continue
            mask = needed & np.isin(groups, kept)
            changes = {
                reader.name: reader.with_fewer_inputs(
                    int(np.resize(mask, len(reader.inputs)).sum()), int(own[kept].sum())
                )
                for reader, own in zip(self.readers, rows, strict=True)
            }
            for name in (writer.name for writer in self.writers):
                share = mask.sum() / needed.sum()
                changes[name] = partial(_with_fewer_outputs, share, changes.get(name))
            damage = weights @ [damage_of(own[dropped].sum()) for own in shares]
            choices.append((mask, Cut(damage, changes)))
        return choices

    def cuts(self) -> list[Cut]:
        return [cut for _, cut in self._choices()]

    def cut_to(self, forms: Forms) -> None:
        reader = self.readers[0]
        wanted = round(self._count * forms[reader.name].inputs / len(reader.inputs))
        if self.needed().sum() > wanted:
            self.keep([mask for mask, _ in self._choices() if mask.sum() >= wanted][-1])


def _with_fewer_bits(count: int, reads: bool, writes: bool, form: Form) -> Form:
    form = replace(form, input_bits=form.input_bits - count * reads)
    if not writes:
        return form
    steps = form.threshold_steps >> count
    return replace(form, output_bits=form.output_bits - count, threshold_steps=steps)


class Levels:
    """A `Part`: the bits of activations that are added up, or that reach the same layers.

    All that read them are normalised, and so do not mind that each dropped bit halves the values.
    """

    def __init__(
        self,
        activations: list[TrainableActivation],
        readers: list[ShrinkingLayer],
        writers: list[ShrinkingLayer],
        tensors: set[str],
    ) -> None:
        self._activations, self._readers, self._tensors = activations, readers, tensors
        self._reading, self._writing = ({x.name for x in layers} for layers in (readers, writers))

    @property
    def dropped(self) -> int:
        return self._activations[0].dropped_bits

    def drop(self, bits: int) -> None:
        """So many in all."""
        for activation in self._activations:
            activation.dropped_bits = bits
        for reader in self._readers:
            reader.input_bits = reader.first_form.input_bits - bits

    def cuts(self) -> list[Cut]:
        spare = min(activation.spare_bits for activation in self._activations) - self.dropped
        return [
            Cut(
                sum(reader.weight for reader in self._readers)
                * level_damage(2 + spare, 2 + spare - count),
                {
                    name: partial(
                        _with_fewer_bits, count, name in self._reading, name in self._writing
                    )
                    for name in sorted(self._reading | self._writing)
                },
            )
            for count in range(spare + 1)
        ]

    def cut_to(self, forms: Forms) -> None:
        reader = self._readers[0]
        self.drop(reader.first_form.input_bits - forms[reader.name].input_bits)

    def narrow_sums(self, model: ModelWrapper) -> None:
        """FINN infers every other datatype on the way."""
        for node in model.graph.node:
            kind = DataType[attribute_of(node, "out_dtype", "FLOAT32")]
            if self.dropped and node.output[0] in self._tensors and kind.is_integer():
                name = f"{'U' * (not kind.signed())}INT{kind.bitwidth() - self.dropped}"
                set_attributes(node, out_dtype=name)
