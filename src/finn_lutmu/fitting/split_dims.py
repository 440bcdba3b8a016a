"""Chooses every layer's split dimensions, from the last layer back.

A layer's choice decides which outputs of the layer before survive pruning, and only the error
in those counts when that layer chooses.
"""

from collections.abc import Iterable

import numpy as np
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.config import LutmuConfig
from finn_lutmu.data.samples import Samples
from finn_lutmu.fitting.narrow import can_narrow
from finn_lutmu.fitting.observe import Observations, observe
from finn_lutmu.fitting.plan import LayerPlan
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.channels import Stream, find_streams
from finn_lutmu.graph.layers import display_name, find_layer
from finn_lutmu.maddness.learn_trees import Product, learn_tied_trees
from finn_lutmu.util.progress import track

_MOST_ROWS = 20_000  # a few dimensions are far easier to pin down than a table


def weighted_product(seen: Observations, columns: np.ndarray) -> Product:
    """The product whose error the trees minimise: these columns, each against its own spread."""
    spreads = np.maximum(seen.targets.std(axis=0), 1)
    weights = (seen.weights / spreads)[:, columns] / np.sqrt(len(columns))
    # (positions * channels, columns) -> (channels, positions * columns): one tree serves them all
    channels = seen.tree_inputs.shape[1]
    by_channel = weights.reshape(-1, channels, len(columns)).transpose(1, 0, 2)
    return Product(seen.tree_inputs, by_channel.reshape(channels, -1))


def surviving_columns(stream: Stream, outputs: int, chosen: dict[str, np.ndarray]) -> np.ndarray:
    """Those of a layer's outputs that the split dimensions chosen so far read."""
    names = [display_name(reader.node) for reader in stream.readers]
    read = [chosen[name].ravel() % stream.channels for name in names if name in chosen]
    if stream.blockers or stream.joins or not read:
        return np.arange(outputs)
    return np.flatnonzero(np.isin(np.arange(outputs) % stream.channels, np.concatenate(read)))


def planned_streams(
    model: ModelWrapper, replaced: Iterable[str], config: LutmuConfig
) -> dict[str, Stream]:
    """The streams as they will be once these layers are LUT-MUs."""
    streams = find_streams(model, [find_layer(model, name).name for name in replaced])
    if config.narrow_exact_layers is True:
        for stream in filter(can_narrow, streams.values()):
            stream.blockers.clear()
    return streams


def _cut_alike(first: LayerPlan, second: LayerPlan) -> bool:
    blocks = [[block.tolist() for block in plan.blocks] for plan in (first, second)]
    return first.depth == second.depth and blocks[0] == blocks[1]


def choose_split_dims(
    graph: BatchGraph, plans: list[LayerPlan], samples: Samples, config: LutmuConfig
) -> dict[str, np.ndarray]:
    nodes = {plan.name: find_layer(graph.model, plan.name) for plan in plans}
    streams = planned_streams(graph.model, nodes, config)
    chosen: dict[str, np.ndarray] = {}
    rows = min(config.fit_rows, _MOST_ROWS)

    def product(plan: LayerPlan) -> Product:
        seen = observe(graph, graph, plan.name, plan.positions, samples, rows, config.seed)
        output = streams[nodes[plan.name].output[0]]
        return weighted_product(seen, surviving_columns(output, seen.weights.shape[1], chosen))

    for plan in track(plans[::-1], "Choosing split dimensions"):
        if plan.name in chosen:
            continue
        stream, tied = streams[nodes[plan.name].input[0]], [plan]
        if config.tie_split_dims is True and not stream.blockers:  # or it would gain nothing
            readers = {display_name(reader.node) for reader in stream.readers}
            tied = [other for other in plans if other.name in readers and _cut_alike(plan, other)]
        products = [product(other) for other in tied]
        # With their own values, the positions of a window already tell a channel's levels apart.
        trees = learn_tied_trees(products, plan.blocks, plan.depth, distinct=plan.own_values)
        chosen.update({other.name: trees[0].split_dims for other in tied})
    return chosen
