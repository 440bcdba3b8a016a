"""Gathers what one layer sees on sample data, up to a fixed number of rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from finn_lutmu.data.samples import Samples
from finn_lutmu.fitting.frontier import Frontier
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.layers import find_layer
from finn_lutmu.graph.ops.matrix import ExactLayer
from finn_lutmu.graph.windows import Value, Windows, unfolded
from finn_lutmu.maddness.trees import Trees

_ROWS_PER_UPDATE = 16384  # of the normal equations, whose every update touches all of them


@dataclass(frozen=True)
class _Batch:
    x: np.ndarray | Windows  # rows, or whole images where all positions read alike
    rows: np.ndarray  # which of the batch's vectors are used
    targets: np.ndarray


@dataclass(frozen=True)
class Observations:
    """A layer's inputs, with the accumulators that the exact network has for them."""

    weights: np.ndarray  # (inputs, outputs)
    tree_inputs: np.ndarray  # (rows, inputs of one position)
    batches: list[_Batch]

    @property
    def targets(self) -> np.ndarray:
        return np.concatenate([batch.targets for batch in self.batches])

    def encoded(self, trees: Trees) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of (codes, targets)."""
        step = math.ceil(_ROWS_PER_UPDATE / len(self.batches[0].rows))
        for start in range(0, len(self.batches), step):
            group = self.batches[start : start + step]
            codes = np.concatenate([_encode(batch, trees) for batch in group])
            yield codes, np.concatenate([batch.targets for batch in group])


def _encode(batch: _Batch, trees: Trees) -> np.ndarray:
    if not isinstance(batch.x, Windows):
        return trees.encode(batch.x)
    if trees.split_dims.max() >= batch.x.image.shape[-1]:  # each position has its own
        return trees.encode(_as_rows(batch.x)[batch.rows])
    return _as_rows(batch.x.over(torch.from_numpy(trees.encode(batch.x.image.numpy()))))[batch.rows]


def _as_rows(value: Value) -> np.ndarray:
    return unfolded(value).flatten(0, -2).numpy()


def observe(
    student: BatchGraph,
    teacher: BatchGraph,
    name: str,
    positions: int,
    samples: Samples,
    rows: int,
    seed: int,
    frontiers: tuple[Frontier, Frontier] | None = None,
) -> Observations:
    """Inputs come from the student and targets from the teacher. In both the layer is exact.

    A caller that goes through the layers in order can keep `frontiers`, one for each network.
    """
    own, exact = (ExactLayer(g.model, find_layer(g.model, name)) for g in (student, teacher))
    vectors = math.prod(own.attribute("numInputVectors", [1]))
    # Neighbouring pixels say much the same, so a large image gives only a share of its own.
    per_sample = min(vectors, max(256, vectors // 4))
    samples = samples[: math.ceil(rows / per_sample)]
    random = np.random.default_rng(seed)

    def pick(available: int, count: int) -> np.ndarray:
        return np.sort(random.permutation(available)[:count])

    def read(graph: BatchGraph, side: int, start: int, x: torch.Tensor, tensor: str) -> Value:
        if frontiers is None:
            return graph.trace(x, [tensor])[0]
        return frontiers[side].trace(graph, (start, len(x)), x, tensor)

    batches, tree_inputs = [], []
    for start in range(0, len(samples), student.batch_size):
        inputs = torch.from_numpy(samples.inputs(slice(start, start + student.batch_size)))
        x = own.as_vectors(read(student, 0, start, inputs, own.inputs[0]))
        exact_x = x if teacher is student else read(teacher, 1, start, inputs, exact.inputs[0])
        chosen = pick(len(inputs) * vectors, len(inputs) * per_sample)
        targets = _as_rows(exact.accumulate(exact_x))[chosen]
        if isinstance(x, Windows) and positions > 1:
            pixels = _as_rows(x.image)  # with the padding, which the trees see too
            tree_inputs.append(pixels[pick(len(pixels), len(chosen))])
            batches.append(_Batch(x, chosen, targets))
        else:
            tree_inputs.append(_as_rows(x)[chosen])
            batches.append(_Batch(tree_inputs[-1], chosen, targets))
    return Observations(
        exact.affine(exact.weights)[0].numpy(), np.concatenate(tree_inputs), batches
    )
