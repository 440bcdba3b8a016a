"""Fits the LUT estimate to Yosys on random units, and checks it on others.

It prints the values for LUTS_PER_PART in unit/resources.py.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.optimize import nnls
from synthetic_units import synthesise_shapes, unit_shape

from finn_lutmu.unit.resources import LUTS_PER_PART, count_parts, estimate_resources
from finn_lutmu.unit.shape import UnitShape

FITTED, HELD_OUT = 28, 14
MOST_TABLE_BITS = {"distributed": 80_000, "block": 400_000}  # keeps each run to seconds
PULL = 0.1
MOST_LOOKUPS = 128  # in one cycle


def random_shapes() -> Iterator[UnitShape]:
    pick = np.random.default_rng(0).choice
    while True:
        lanes, columns = pick([1, 2, 3, 4, 6, 8, 16]), pick([1, 2, 4, 5, 8, 16, 32])
        steps, passes = pick([1, 2, 3, 4, 8, 9, 18, 36]), pick([1, 1, 2, 4, 8, 16, 32])
        codebooks = int(lanes * steps)
        shape = unit_shape(
            codebooks,
            int(columns * passes),
            depth=int(pick([2, 3, 4, 4, 5])),
            length=pick([None, None, 8]),
            input_bits=int(pick([1, 2, 4, 4, 8])),
            output_bits=pick([None, 1, 2, 4, 4]),
            table_bits=int(pick([2, 3, 4, 4, 8])),
            positions=1 if codebooks % 9 else 9,
        )
        style = str(pick(["distributed", "block"]))
        if 8 <= lanes * columns <= MOST_LOOKUPS and shape.table_size_bits <= MOST_TABLE_BITS[style]:
            yield replace(shape, S=int(steps), E=int(passes), ram_style=style)


def fit(shapes: list[UnitShape]) -> dict[str, float]:
    """Least squares on the relative error, with no negative price, and a pull towards 1."""
    parts = np.array([[count_parts(shape)[part] for part in LUTS_PER_PART] for shape in shapes])
    luts = np.array([cells.lut for cells in synthesise_shapes(shapes)])
    rows = np.vstack([parts / luts[:, None], PULL * np.eye(len(LUTS_PER_PART))])
    prices, _ = nnls(rows, np.r_[np.ones(len(shapes)), np.full(len(LUTS_PER_PART), PULL)])
    return dict(zip(LUTS_PER_PART, prices.round(2).tolist(), strict=True))


def check(shapes: list[UnitShape]) -> None:
    errors, blocks_close = [], []
    print("lanes columns   S   E    LUT estimate BRAM18 estimate")
    for shape, cells in zip(shapes, synthesise_shapes(shapes), strict=True):
        estimate = estimate_resources(shape)
        errors.append(abs(estimate.luts / cells.lut - 1))
        if cells.bram18 or estimate.bram18:
            blocks_close.append(abs(estimate.bram18 - cells.bram18) <= max(1, cells.bram18 / 10))
        print(
            f"{shape.lanes:5} {shape.columns:7} {shape.S:3} {shape.E:3} "
            f"{cells.lut:6} {estimate.luts:8} {cells.bram18:6} {estimate.bram18:8}"
        )
    print(f"LUT error: median {np.median(errors):.1%}, worst {max(errors):.1%}")
    print(f"block RAM within one block or 10 %: {sum(blocks_close)} of {len(blocks_close)}")


def main() -> None:
    shapes = list(islice(random_shapes(), FITTED + HELD_OUT))
    print(f"fitted on {FITTED} units: {fit(shapes[:FITTED])}")
    print(f"the installed estimate on {HELD_OUT} others:")
    check(shapes[FITTED:])


if __name__ == "__main__":
    main()
