"""A unit's parameters in the order in which the folded hardware reads them.

Codebook c belongs to step c // lanes and lane c % lanes. Output m belongs to pass m // columns
and column m % columns.
"""

from dataclasses import replace

import numpy as np
from qonnx.core.datatype import DataType

from finn_lutmu.maddness.trees import Trees
from finn_lutmu.unit.definition import Activation, Encoder, Unit, code_bits, integer_thresholds
from finn_lutmu.unit.shape import UnitShape, divisors


def _one_period(by_step: np.ndarray) -> np.ndarray:
    """The shortest run of steps that the rest repeats."""
    period = next(
        length
        for length in divisors(len(by_step))
        if (by_step[length:] == by_step[: len(by_step) - length]).all()
    )
    return by_step[:period]


def taps(unit: Encoder, shape: UnitShape) -> np.ndarray:
    """(period, lanes, depth): the element of the current input word that each level reads."""
    within_beat = unit.input_dims % (shape.inputs // shape.beats)
    return _one_period(within_beat.reshape(shape.S, shape.lanes, shape.depth))


def bounds(unit: Encoder, shape: UnitShape) -> np.ndarray:
    """(period, lanes, nodes): the least input that goes right, from 0 to 2**input_bits.

    Inputs count from 0 here: a signed one has its top bit inverted, a bipolar one is its bit.
    """
    values = np.tile(unit.trees.split_values, (shape.positions, 1)).astype(np.int64)
    if unit.input_type == DataType["BIPOLAR"]:
        values = (values + 1) // 2
    elif unit.input_type.signed():
        values += 2 ** (shape.input_bits - 1)
    least = np.clip(values + 1, 0, 2**shape.input_bits)
    return _one_period(least.reshape(shape.S, shape.lanes, -1))


def zero_codes(encoder: Encoder, shape: UnitShape) -> np.ndarray:
    """(lanes, period), with the period of the bounds."""
    return encoder.zero_codes.reshape(shape.S, shape.lanes)[: len(bounds(encoder, shape))].T


def without_encoders(unit: Unit) -> Unit:
    """The same unit on 1-bit inputs, with its table reordered so that their bits are the code."""
    trees, (low, high) = unit.trees, (unit.input_type.min(), unit.input_type.max())
    bits = code_bits(np.arange(2**trees.depth), trees.depth)
    by_level = Trees(
        np.broadcast_to(np.arange(trees.depth), trees.split_dims.shape), trees.split_values
    )
    leaves = np.tile(by_level.encode(np.where(bits, high, low)).T, (unit.positions, 1))
    return replace(
        unit,
        trees=replace(trees, split_values=np.full_like(trees.split_values, low)),
        table=np.take_along_axis(unit.table, leaves[:, :, None].astype(int), axis=1),
    )


def inverts_top_bit(unit: Encoder) -> bool:
    return unit.input_type.signed() and unit.input_type != DataType["BIPOLAR"]


def lane_tables(unit: Unit, shape: UnitShape) -> np.ndarray:
    """(lanes, rows, columns), where the row is (pass * S + step) * leaves + code."""
    table = unit.table.reshape(shape.S, shape.lanes, shape.leaves, shape.E, shape.columns)
    return table.transpose(1, 3, 0, 2, 4).reshape(shape.lanes, -1, shape.columns)


def finish_constants(unit: Unit, shape: UnitShape) -> np.ndarray:
    """(columns, steps, E) thresholds, or (columns, 1, E) offsets modulo the output's range."""
    if isinstance(unit.finish, Activation):
        constants = integer_thresholds(unit.finish.thresholds, unit.largest_sums)
    else:
        constants = unit.finish.offsets.astype(np.int64)[:, None] % 2**shape.output_bits
    return constants.reshape(shape.E, shape.columns, -1).transpose(1, 2, 0)


def output_bias(unit: Unit, shape: UnitShape) -> int:
    """What is added to the count of thresholds reached, modulo the output's range."""
    if not isinstance(unit.finish, Activation) or unit.finish.datatype == DataType["BIPOLAR"]:
        return 0
    return unit.finish.bias % 2**shape.output_bits
