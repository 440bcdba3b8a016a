"""Inputs for test benches and checks, made from the model alone: generated files are handed on,
and must hold none of the user's samples.
"""

import math

import numpy as np
import torch
from qonnx.core.datatype import DataType

from finn_lutmu.graph.batches import BatchGraph, sample_shape
from finn_lutmu.graph.frames import as_trained, tiled
from finn_lutmu.graph.layers import lookup_nodes
from finn_lutmu.graph.ops.columns import TableColumns
from finn_lutmu.graph.ops.elementwise import Thresholding
from finn_lutmu.graph.ops.matrix import LookupLayer, MatrixOp
from finn_lutmu.graph.ops.quantisers import FARTHEST, MultiThreshold
from finn_lutmu.graph.windows import unfolded
from finn_lutmu.unit.leaves import inputs_for_every_leaf

_MOST, _CROSSINGS = 256, 8
_EXACT_IN_FLOAT32 = 2**23
_DECIDES = Thresholding, MultiThreshold, MatrixOp


def _places(count: int, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """Numbers from 0 to 1. Plain noise averages out in a wide layer, so that later layers would
    see one input only. Here samples, channels and patches differ in their level.
    """
    logits = np.zeros((count, *shape))
    for patch in (1, 3, 8, max(shape)):
        coarse = random.normal(size=(count, *(math.ceil(size / patch) for size in shape)))
        fine = coarse[np.ix_(np.arange(count), *(np.arange(size) // patch for size in shape))]
        logits += fine * random.uniform(0, 3, (count, *[1] * len(shape)))
    return (1 + np.tanh(logits / 2)) / 2


def _beside_thresholds(
    op: Thresholding | MultiThreshold, whole: bool, count: int, random: np.random.Generator
) -> np.ndarray:
    """Inputs of this op that each just reach a threshold of their channel, or just miss it."""
    shape = op.model.get_tensor_shape(op.inputs[0])
    axis = op.channel_axis if isinstance(op, MultiThreshold) else len(shape) - 1
    limits = np.sort(op.constant(1)).clip(-FARTHEST, FARTHEST).astype(np.float64)
    limits = np.ceil(limits) if whole else limits
    below = limits - (1 if whole else 1e-4 * (np.abs(limits) + 1e-3))
    sides = np.stack([below, limits], axis=-1).reshape(len(limits), -1)
    channels = np.indices(shape)[axis] % len(sides)
    places = _places(count, shape[1:], random) * sides.shape[1]
    return sides[channels, places.astype(int).clip(max=sides.shape[1] - 1)]


def _aim(x: np.ndarray, graph: BatchGraph, tensor: str, wanted: np.ndarray) -> None:
    """Change x, of shape (samples, values), to give this tensor. The ops before it are taken to
    move and scale single values; others leave x valid, but aimless.
    """
    size = x.shape[1]
    probes = np.stack([np.zeros(size), np.ones(size), np.arange(size)])
    zero, one, ramp = graph(probes.reshape(3, *sample_shape(graph.model)), tensor).reshape(3, -1)
    slope = one.astype(np.float64) - zero
    live = np.isfinite(slope) & (slope != 0)
    source = ((ramp - zero)[live] / slope[live]).round().clip(0, size - 1).astype(int)
    x[:, source] = (wanted.reshape(len(x), -1) - zero)[:, live] / slope[live]


def inputs_near_thresholds(graph: BatchGraph) -> np.ndarray:
    """Inputs on both sides of the values that the model's first layer compares with."""
    shape, random = sample_shape(graph.model), np.random.default_rng(0)
    count = min(graph.batch_size, _MOST)
    kind = graph.model.get_tensor_datatype(graph.input)
    low, high = -1.0, 1.0
    if kind.is_integer():
        low, high = max(kind.min(), -_EXACT_IN_FLOAT32), min(kind.max(), _EXACT_IN_FLOAT32)
    x = low + (high - low) * _places(count, shape, random).reshape(count, -1)

    first = next(op for op in graph.ops if isinstance(op, _DECIDES) or op is graph.ops[-1])
    if isinstance(head := graph.ops[0], TableColumns):  # any code of each column
        keys = "low", "high", "scale", "offset"
        least, most, scale, offset = np.array([[c[k] for c in head.op.columns] for k in keys])
        x = (least + (most + 1 - least) * (x + 1) / 2) / scale + offset
    elif isinstance(first, Thresholding | MultiThreshold):
        wanted = _beside_thresholds(first, kind.is_integer(), count, random)
        _aim(x, graph, first.inputs[0], wanted)
    elif isinstance(first, LookupLayer) and first.unit.inputs == x.shape[1]:
        leaves = inputs_for_every_leaf(first.unit)[: count // 2]
        _aim(x[: 2 * len(leaves) : 2], graph, first.inputs[0], leaves)

    if kind == DataType["BIPOLAR"]:
        x = np.where(x < 0, -1, 1)
    elif kind.is_integer():
        x = x.round().clip(low, high)
    return x.reshape(count, *shape).astype(np.float32)


def _leaves_reached(graph: BatchGraph, x: np.ndarray) -> np.ndarray:
    """(samples, the leaves of all trees)"""
    layers = [op for op in graph.ops if isinstance(op, LookupLayer)]
    inputs = graph.trace(torch.tensor(x), [op.inputs[0] for op in layers])
    reached = [np.zeros((len(x), 0), bool)]
    for op, values in zip(layers, inputs, strict=True):
        codes = op.unit.encode(unfolded(values).numpy().reshape(len(x), -1, op.unit.inputs))
        reached += [(codes == leaf).any(axis=1) for leaf in range(2**op.unit.trees.depth)]
    return np.concatenate(reached, axis=1)


def _by_new_leaves(reached: np.ndarray) -> list[int]:
    """An order in which each sample reaches the most leaves that those before it have not."""
    by_leaf, order = np.ascontiguousarray(reached.T), []
    gains, is_new = by_leaf.sum(axis=0), np.ones(len(by_leaf), bool)
    while gains.any():
        order.append(best := int(gains.argmax()))
        gains -= by_leaf[is_new & reached[best]].sum(axis=0)
        is_new &= ~reached[best]
    return list(dict.fromkeys([*order, *range(len(reached))]))


def made_up_inputs(graph: BatchGraph) -> np.ndarray:
    """Seeded inputs, of which the first reach the most leaves."""
    if (trained := as_trained(graph.model)) is not graph.model:
        return tiled(made_up_inputs(BatchGraph(trained))[: graph.batch_size], graph.model)
    x, random = inputs_near_thresholds(graph), np.random.default_rng(1)
    kept, is_small = len(x) // 4, len(x) == _MOST
    # Later layers are out of aim, so the best inputs are crossed. A large frame needs none of that.
    for _ in range(_CROSSINGS if is_small and lookup_nodes(graph.model) else 0):
        x = x[_by_new_leaves(_leaves_reached(graph, x))]
        one, other = (x[random.integers(kept, size=len(x) - kept)] for _ in range(2))
        x[kept:] = np.where(_places(len(one), x.shape[1:], random) < 0.5, one, other)
    return x[_by_new_leaves(_leaves_reached(graph, x))]
