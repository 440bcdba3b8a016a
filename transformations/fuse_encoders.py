"""Merges the thresholds of one LUT-MU with the encoders of the next."""

from dataclasses import replace

import numpy as np
from qonnx.core.datatype import DataType
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.graph.layers import notes_of
from finn_lutmu.graph.ops import class_of
from finn_lutmu.graph.ops.matrix import LookupLayer
from finn_lutmu.transformations.code_streams import private_producer, windowed_layers
from finn_lutmu.transformations.keep_folding import ResizingPass
from finn_lutmu.unit.definition import Activation, Encoder, Unit, code_bits, integer_thresholds


class FuseEncoders(ResizingPass):
    """`activation(sum) > v` is `sum >= threshold`, so a LUT-MU can give out the codes of the next
    with one comparison for each output. Results stay the same. Apply it after ReshapeStreams and
    fine-tuning.

    Only padding and a sliding window may lie between the two: a pool or an add needs the values.
    """

    def rewrite(self, model: ModelWrapper) -> None:
        for windowed in windowed_layers(model):
            before, encoder = private_producer(model, windowed.source), windowed.encoder
            if before is None or class_of(before) is not LookupLayer:
                continue
            producer, dims = LookupLayer(model, before), encoder.trees.split_dims
            activation = producer.unit.finish
            in_order = np.array_equal(dims.ravel(), np.arange(encoder.inputs))
            keeps_folding = len(dims) % (notes_of(before).get("fixed_E") or 1) == 0
            if isinstance(activation, Activation) and in_order and keeps_folding:
                producer.store(_encoding(producer.unit, activation, encoder))
                windowed.carry_codes()


def _encoding(unit: Unit, activation: Activation, encoder: Encoder) -> Unit:
    """The unit that gives the encoder's bits for this unit's outputs."""
    depth, largest = encoder.trees.depth, unit.largest_sums[:, None]
    # least_sums[m, k] is the least sum that reaches k thresholds of output m.
    steps = np.sort(integer_thresholds(activation.thresholds, unit.largest_sums))
    least_sums = np.hstack([0 * largest, steps, largest + 1])

    # The encoder's bits are inverted where the code of zero is set, and so are the paths.
    levels, zero_codes = np.arange(depth)[:, None], encoder.zero_codes[:, None, None]
    paths = (np.arange(2 ** (depth - 1)) % 2**levels) ^ (zero_codes >> (depth - levels))
    trees = np.arange(len(paths))[:, None, None]
    values = encoder.trees.split_values[trees, 2**levels - 1 + paths].reshape(len(largest), -1)
    counts = np.clip(values + 1 - activation.bias, 0, least_sums.shape[1] - 1)
    thresholds = np.take_along_axis(least_sums, counts, axis=1)

    # `sum < t` is `largest - sum >= largest + 1 - t`, which a table upside down gives.
    inverted = code_bits(encoder.zero_codes, depth).ravel().astype(bool)
    table = np.where(inverted, unit.table.max(axis=1, keepdims=True) - unit.table, unit.table)
    thresholds = np.where(inverted[:, None], largest + 1 - thresholds, thresholds)
    return replace(unit, table=table, finish=Activation(thresholds, 0, DataType["BINARY"], depth))
