"""A unit's parameters in the order in which the folded hardware reads them.

Codebook c belongs to step c // lanes and lane c % lanes. Output m belongs to pass m // columns
and column m % columns.
"""

import numpy as np
from qonnx.core.datatype import DataType

from finn_lutmu.custom_op.shape import UnitShape, divisors
from finn_lutmu.custom_op.unit import Activation, Unit, integer_thresholds


def _one_period(by_step: np.ndarray) -> np.ndarray:
    """The shortest run of steps that the rest repeats."""
    period = next(
        length
        for length in divisors(len(by_step))
        if (by_step[length:] == by_step[: len(by_step) - length]).all()
    )
    return by_step[:period]


def taps(unit: Unit, shape: UnitShape) -> np.ndarray:
    """(period, lanes, depth): the element of the current input word that each level reads."""
    within_beat = unit.input_dims % (shape.inputs // shape.beats)
    return _one_period(within_beat.reshape(shape.S, shape.lanes, shape.depth))


def bounds(unit: Unit, shape: UnitShape) -> np.ndarray:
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


def inverts_top_bit(unit: Unit) -> bool:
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
