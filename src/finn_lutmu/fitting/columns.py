"""Makes each column of a table a fixed-point number, and chooses where trees may cut it."""

import math

import numpy as np
from qonnx.core.datatype import BaseDataType

from finn_lutmu.custom_op.columns import Column
from finn_lutmu.fitting.input_features import quantile_cuts
from finn_lutmu.unit.compressor import LUT_INPUTS, comparator_luts

_MOST_CUTS, _ROWS_PER_CUT = 96, 16  # by quantiles; the cuts that take one LUT come on top
_TAIL = 0.02  # of a column's different values. Far beyond these, it saturates


def fine_column(values: np.ndarray, most_bits: int) -> Column:
    """With more bits than any design keeps. Whole numbers keep their unit if they fit.

    A missing value is below all others or, if these values have none, counts as their median.
    """
    known = values[~np.isnan(values)].astype(np.float64)
    different, has_gaps = np.unique(known if len(known) else 0.0), len(known) < len(values)
    low, high = np.quantile(different, [_TAIL, 1 - _TAIL], method="nearest")
    low, high = np.clip([1.5 * low - high / 2, 1.5 * high - low / 2], different[0], different[-1])
    is_whole = not (different % 1).any()
    unit = 2.0 ** math.floor(math.log2(max((high - low) / 8, is_whole, 2**-60)))
    offset = float(np.float32((low // unit - has_gaps) * unit))
    top = math.floor(math.log2(max(high - offset, unit))) + 1
    bits = min(most_bits, top) if is_whole else most_bits
    scale = 2.0 ** (bits - top)
    missing = 0 if has_gaps else int(np.clip((np.median(known) - offset) * scale, 0, 2**bits - 1))
    ends = {"low": has_gaps * max(1, int(unit * scale)), "high": 2**bits - 1}
    return {"bits": bits, "offset": offset, "scale": scale, **ends, "missing": missing}


def port_column(kind: BaseDataType) -> Column:
    """For an input that is an integer already: its values, counted from 0."""
    high, offset = 2 ** kind.bitwidth() - 1, int(kind.min())
    scale = high / (kind.max() - offset)
    ends = {"low": 0, "high": high, "missing": 0}
    return {"bits": kind.bitwidth(), "offset": offset, "scale": scale, **ends}


def bounds_of(codes: np.ndarray, bits: int) -> np.ndarray:
    """The codes that a tree may ask a column to reach: the roundest between any two quantiles, and
    all whose comparator is one LUT. Fewer than 256.
    """
    values, counts = np.unique(codes, return_counts=True)
    common = np.flatnonzero(counts > len(codes) / 10)
    beside = np.r_[0, 1, common - 1, common, common + 1, len(values) - 1].clip(0, len(values) - 1)
    most = int(np.clip(len(codes) // _ROWS_PER_CUT, 16, _MOST_CUTS))
    edges = np.union1d(quantile_cuts(codes[:, None], most), values[beside])
    spare = np.log2(edges[:-1] ^ edges[1:]).astype(int)
    cheap = np.arange(2**LUT_INPUTS) << max(bits - LUT_INPUTS, 0)
    bounds: np.ndarray = np.union1d(edges[1:] >> spare << spare, cheap)
    # Of bounds that no value lies between, the roundest serves.
    bounds = bounds[np.argsort(-(bounds & -bounds), kind="stable")]
    sides, first = np.unique(np.searchsorted(values, bounds), return_index=True)
    return bounds[first[(sides > 0) & (sides < len(values))]]


def price_of(bound: int, bits: int) -> int:
    return comparator_luts(bits + 1 - (bound & -bound).bit_length())


def trimmed(column: Column, bounds: list[int]) -> tuple[Column, int]:
    """The column with only the bits that these bounds tell apart, and the low bits that went."""
    spare = min(((bound & -bound).bit_length() - 1 for bound in bounds), default=column["bits"])
    bits = (max(bounds, default=0) >> spare).bit_length()
    ends = {key: min(column[key] >> spare, 2**bits - 1) for key in ("low", "high", "missing")}
    return column | ends | {"bits": bits, "scale": column["scale"] / 2**spare}, spare
