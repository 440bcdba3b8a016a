"""What the datapath takes in Yosys: for each read of a table, and for each exact product."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from benchmarks import cost_model
from benchmarks.options import Measured, Options, Row
from benchmarks.synthetic_units import random_exact, random_unit, synthesise
from finn_lutmu.checks.synth import CELLS
from finn_lutmu.unit.resources import cost_of, lut_ram_luts

LANES = 72  # as in ResNet-9's second layer
READS = {
    f"{form}, {bits}-bit entries, {folding}": (form, bits, steps, passes)
    for form, bits in (("amd", 4), ("amd", 2), ("portable", 4))
    for folding, steps, passes in (("not folded", 1, 1), ("E = 2", 1, 2), ("S = 2", 2, 1))
}
_SPARSE = {"depth": 5, "table_bits": 2, "inputs": 784, "reads": 10, "by_level": True}
LAYERS = {
    "unit 32 x 64, 1-bit inputs and outputs": partial(random_unit, 32, 64, output_bits=1),
    "unit 32 x 64, 4-bit inputs and outputs": partial(
        random_unit, 32, 64, input_bits=4, output_bits=4, by_level=True
    ),
    "unit 72 x 64 in block RAM, S = 6, E = 4": partial(
        random_unit, 72, 64, input_bits=4, output_bits=4, by_level=True, S=6, E=4
    ),
    "sparse unit 140 x 120 on 784 pixels": partial(
        random_unit, 140, 120, input_bits=8, output_bits=1, **_SPARSE
    ),
    **{
        f"exact 144 x 16, {bits} bits, constant weights": partial(
            random_exact, 144, 16, bits, 144, 16
        )
        for bits in (4, 2, 1)
    },
    "exact 576 x 2, 4 bits, constant weights": partial(random_exact, 576, 2, 4, 576, 2),
    "exact 144 x 16, 4 bits, SIMD 36, PE 8, in DSPs": partial(random_exact, 144, 16, 4, 36, 8),
    **{
        f"exact 144 x 16, {bits} bits, SIMD 36, PE 8, in LUTs": partial(
            random_exact, 144, 16, bits, 36, 8, max_dsp=0
        )
        for bits in (4, 2, 1)
    },
}
TINY = {"unit 6 x 2": partial(random_unit, 6, 2, output_bits=1)}


def _reads(names: list[str]) -> Iterator[Row]:
    """What a second column adds to a unit with no thresholds, less its share of the queue."""
    pairs = [
        random_unit(
            LANES * steps, columns * passes, table_bits=bits, datapath=form, S=steps, E=passes
        )
        for form, bits, steps, passes in map(READS.get, names)
        for columns in (1, 2)
    ]
    cells = synthesise(pairs)
    for place, name in enumerate(names):
        one, two = cells[2 * place : 2 * place + 2]
        narrow, wide = (unit.outputs[0].width for unit in pairs[2 * place : 2 * place + 2])
        luts = two.lut - one.lut - (lut_ram_luts(32, wide) - lut_ram_luts(32, narrow))
        ffs = two.ff - one.ff - (wide - narrow)
        yield {"case": name, "lut": round(luts / LANES, 2), "ff": round(ffs / LANES, 2)}


def _layers(makers: dict[str, Any]) -> Iterator[Row]:
    stages = [make() for make in makers.values()]
    for name, stage, cells in zip(makers, stages, synthesise(stages), strict=True):
        if stage.group == "exact":
            each = stage.simd * stage.pe
        else:
            each = stage.shape.reads // (stage.shape.S * stage.shape.E)
        yield {
            "case": name,
            **{key: getattr(cells, key) for key in CELLS},
            "lut_estimate": cost_of(stage.parts()).lut,
            "reads_or_products": each,
            "lut_each": round(cells.lut / each, 2),
            "ff_each": round(cells.ff / each, 2),
        }


def rows(options: Options) -> Iterator[Measured]:
    if options.tiny:
        yield from (("datapath_layers", row) for row in _layers(TINY))
        return
    yield from (("datapath_reads", row) for row in _reads(list(filter(options.wants, READS))))
    wanted = {name: make for name, make in LAYERS.items() if options.wants(name)}
    yield from (("datapath_layers", row) for row in _layers(wanted))
    if options.wants("cost model"):
        yield from cost_model.rows()
