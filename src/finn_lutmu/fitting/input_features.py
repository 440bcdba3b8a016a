"""Cuts a perceptron's input quantiser down to the comparisons that its first trees can use."""

import numpy as np
from qonnx.core.datatype import BaseDataType, DataType
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.finn_compat import MAX_STREAM_BITS
from finn_lutmu.fitting.codebooks import Features
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.ops.elementwise import Thresholding
from finn_lutmu.graph.ops.matrix import ExactLayer
from finn_lutmu.graph.rewriter import set_attributes

_MOST_FEATURES = 2048
_MOST_CUTS = 15  # of one input
_COMPARED_BITS = 6  # a comparison of so many top bits with a constant is one LUT
_TOP_BIT_SUFFICES = 0.92  # its correlation with the whole input


def quantile_cuts(x: np.ndarray, most: int) -> np.ndarray:
    """(inputs, most): values that cut each column of x into equally likely parts. A value that
    many samples share counts once, so that it does not use up the cuts.
    """
    cuts = np.empty((x.shape[1], most), x.dtype)
    for place, column in enumerate(x.T):
        values, counts = np.unique(column, return_counts=True)
        if len(values) <= most + 1:
            cuts[place] = np.sort(np.resize(values[:-1] if len(values) > 1 else values, most))
            continue
        below = np.minimum(counts, len(column) / (most + 1)).cumsum()
        wanted = below[-1] * np.arange(1, most + 1) / (most + 1)
        cuts[place] = values[np.searchsorted(below, wanted).clip(max=len(values) - 2)]
    return cuts


def _cuts_per_input(inputs: int) -> int:
    return next((n for n in (_MOST_CUTS, 7, 3) if n * inputs <= _MOST_FEATURES), 1)


def _distinct(cuts: np.ndarray) -> Features:
    pairs = np.stack(np.broadcast_arrays(np.arange(len(cuts))[:, None], cuts), axis=-1)
    inputs, values = np.unique(pairs.reshape(-1, 2).astype(np.int64), axis=0).T
    return Features(inputs, values)


def features_of(x: np.ndarray) -> Features:
    """For whole-number inputs (rows, inputs)."""
    return _distinct(quantile_cuts(x, max(3, _cuts_per_input(x.shape[1]))))


def _port_features(x: np.ndarray, datatype: BaseDataType) -> Features:
    """Cuts that are cheap on the port's wide integers. The top bit alone is a wire."""
    lowest, span = int(datatype.min()), 2 ** datatype.bitwidth()
    top_bit = x >= lowest + span // 2
    explained = (top_bit * (x - x.mean(axis=0))).mean(axis=0) / (top_bit.std(axis=0) + 1e-9)
    if np.sqrt((explained**2).sum() / (x.var(axis=0).sum() + 1e-9)) > _TOP_BIT_SUFFICES:
        return _distinct(np.full((x.shape[1], 1), lowest + span // 2 - 1))
    ranges = np.maximum(np.ptp(np.quantile(x, [0.01, 0.99], axis=0), axis=0), 1)
    steps = 2 ** np.maximum(np.ceil(np.log2(ranges)) - _COMPARED_BITS, 0)[:, None]
    cuts = quantile_cuts(x, _cuts_per_input(x.shape[1]))
    return _distinct(np.ceil((cuts + 1) / steps) * steps - 1)


def _own_quantiser(graph: BatchGraph, layer: ExactLayer) -> Thresholding | None:
    before = graph.producer(layer.inputs[0])
    private = len(graph.model.find_consumers(layer.inputs[0])) == 1
    flat = graph.model.get_tensor_shape(layer.inputs[0])[-1] == layer.attribute("MW")
    return before if isinstance(before, Thresholding) and private and flat else None


def simplify_input(model: ModelWrapper, layer: ExactLayer, samples: np.ndarray) -> Features:
    """Change the model in place, ahead of a first layer that is about to become a LUT-MU.

    On an integer port the quantiser goes, and the trees compare the port's values themselves. On
    any other it keeps a few thresholds for each input. Returns what the trees may test.
    """
    graph = BatchGraph(model)
    quantiser, inputs = _own_quantiser(graph, layer), layer.attribute("MW")
    if quantiser is not None:
        source = quantiser.inputs[0]
        raw, kind = graph(samples, source).reshape(-1, inputs), model.get_tensor_datatype(source)
        is_flat = model.get_tensor_shape(source)[-1] == inputs
        if kind.is_integer() and is_flat and inputs * kind.bitwidth() <= MAX_STREAM_BITS:
            layer.node.input[0] = layer.inputs[0] = source
            model.graph.node.remove(quantiser.node)
            return _port_features(raw, kind)
        if quantiser.activation.thresholds.shape[1] > (most := _cuts_per_input(inputs)) > 1:
            _keep_thresholds(quantiser, graph(samples, layer.inputs[0]).reshape(-1, inputs), most)
    return features_of(BatchGraph(model)(samples, layer.inputs[0]).reshape(-1, inputs))


def _keep_thresholds(quantiser: Thresholding, levels: np.ndarray, count: int) -> None:
    activation, kind = quantiser.activation, DataType[f"UINT{count.bit_length()}"]
    places = (quantile_cuts(levels, count) - activation.bias).astype(int)
    places = places.clip(0, activation.thresholds.shape[1] - 1)
    quantiser.set_constant(1, np.take_along_axis(np.sort(activation.thresholds), places, axis=1))
    set_attributes(quantiser.node, numSteps=count, ActVal=0, outputDataType=kind.name)
    quantiser.model.set_tensor_datatype(quantiser.outputs[0], kind)
