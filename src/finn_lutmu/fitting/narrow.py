"""Refits an exact layer to read only the channels that the LUT-MUs on its input stream read.

An exact layer reads every channel, so a stream that feeds one cannot be pruned. After the refit it
can. The layer loses some inputs, so this changes results.
"""

import numpy as np
from qonnx.core.datatype import DataType
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.config import LutmuConfig
from finn_lutmu.data.samples import Samples
from finn_lutmu.fitting.observe import Observations, observe
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.channels import Stream, find_streams, keep_channels
from finn_lutmu.graph.layers import display_name
from finn_lutmu.graph.ops.matrix import ExactLayer

_ROWS_PER_WEIGHT, _SWEEPS = 16, 30


def can_narrow(stream: Stream) -> bool:
    """Whether exact layers alone keep the stream from being pruned, and all can be refitted."""
    layers = stream.exact_readers
    refittable = all(
        layer.weight_type != DataType["BIPOLAR"] and not layer.counts_bits for layer in layers
    )
    return (
        bool(stream.readers)
        and not stream.joins
        and len(stream.blockers) == len(layers) > 0
        and refittable
    )


def _refitted(layer: ExactLayer, seen: Observations, rows: np.ndarray) -> np.ndarray:
    """Integer weights for these rows of the matrix, which best give the exact layer's sums.

    It starts from the least-squares solution. Each sweep of coordinate descent rounds a few more
    rows, and the rows that are still real numbers make up for that rounding.
    """
    x = seen.tree_inputs[:, rows].astype(np.float64)
    gram, wanted = x.T @ x, x.T @ seen.targets
    gram += 1e-4 * (gram.trace() / len(gram) + 1) * np.eye(len(gram))
    weights = np.linalg.solve(gram, wanted)
    for settled in np.linspace(1, len(rows), _SWEEPS).astype(int):
        for row in range(len(rows)):
            best = weights[row] + (wanted[row] - gram[row] @ weights) / gram[row, row]
            weights[row] = np.clip(best.round() if row < settled else best, *layer.weight_range)
    return weights


def narrow_exact_layers(
    model: ModelWrapper, exact: BatchGraph, samples: Samples, config: LutmuConfig
) -> None:
    """Change the model in place: refit those layers, and drop the channels that none reads now."""
    for stream in filter(can_narrow, dict.fromkeys(find_streams(model).values())):
        selection, refits = stream.channels_read(), {}
        if len(selection.kept) == stream.channels:
            continue
        for layer in stream.exact_readers:
            rows, name = selection.along(layer.attribute("MW")), display_name(layer.node)
            count = min(config.fit_rows, _ROWS_PER_WEIGHT * len(rows))
            seen = observe(BatchGraph(model), exact, name, 1, samples, count, config.seed)
            refits[layer] = _refitted(layer, seen, rows)
        keep_channels(model, stream, selection.kept)
        for layer, weights in refits.items():
            layer.set_constant(layer.WEIGHTS, weights)
