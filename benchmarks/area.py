"""Prints the Yosys figures of docs/hardware-results.md. Runs are kept in out/yosys."""

import argparse
from collections.abc import Sequence
from dataclasses import replace

from mvau_baselines import Slice, dsp_mvau, logic_mvau
from synthetic_units import own_values, synthesise_shapes, unit_shape

from finn_lutmu.eda.yosys import Synthesis
from finn_lutmu.unit.folding import cheapest_folding
from finn_lutmu.unit.resources import estimate_resources
from finn_lutmu.unit.shape import UnitShape, encoded_early

CLOCK = 200_000_000
PAPER_CYCLES = CLOCK // 6565


def convolution(channels: int, outputs: int, side: int, d_sub: int = 8, **options) -> UnitShape:
    return unit_shape(9 * channels // d_sub, outputs, positions=9, vectors=side**2, **options)


LAYER2 = convolution(64, 64, 32)  # of ResNet-9; pruning halves its 128 outputs


def folded(shapes: Sequence[UnitShape], ram_style: str = "auto") -> list[UnitShape]:
    return [cheapest_folding(replace(s, ram_style=ram_style), PAPER_CYCLES) for s in shapes]


def show(name: str, cells: Synthesis) -> None:
    counts = cells.lut, cells.ff, cells.bram18, cells.dsp, cells.logic_depth
    print(f"| {name} | {' | '.join(f'{count:,}' for count in counts)} |", flush=True)


def show_designs(designs: dict[str, list[UnitShape]]) -> list[Synthesis]:
    """Print each design's units and their total, and return the totals."""
    results = iter(synthesise_shapes([shape for shapes in designs.values() for shape in shapes]))
    totals = []
    for name, shapes in designs.items():
        units = [next(results) for _ in shapes]
        for shape, cells in zip(shapes, units, strict=True):
            kind, estimate = "unit" if shape.table_bits else "encoder", estimate_resources(shape)
            sizes = f"{shape.codebooks, shape.leaves, shape.outputs} at {shape.S, shape.E}"
            show(f"  {kind} {sizes}, estimate {estimate.luts:,} and {estimate.bram18}", cells)
        total = Synthesis(*map(sum, zip(*units, strict=True)))
        totals.append(total._replace(logic_depth=max(cells.logic_depth for cells in units)))
        show(name, totals[-1])
    return totals


def show_mvau(name: str, part: Slice, cells: Synthesis, shared: Synthesis | None = None) -> None:
    folding = f"SIMD {part.simd}, PE {part.outputs // part.passes}"
    show(f"{name}, {folding}, from a slice of {part.pe}", part.whole(cells, shared))


def sfc() -> None:
    designs = {}
    for i, bits in ((4, 4), (3, 4), (4, 2)):
        shape = unit_shape(32, 16 * i, depth=i, table_bits=bits, input_bits=1, output_bits=1)
        designs[f"LUT-MU, I = {i}, {bits}-bit tables"] = [replace(shape, S=8)]
    show_designs(designs)
    # Whole rows at a time need no accumulator. Columns share the decoding of their weights, so
    # the cost of one more is taken from two slices.
    small, large = (Slice(256, 256, 1, steps=1, passes=8, pe=pe) for pe in (2, 4))
    once, twice = logic_mvau(small), logic_mvau(large)
    shared = Synthesis(*(2 * a - b for a, b in zip(once, twice, strict=True)))
    show_mvau("XNOR-popcount", large, twice, shared)


def layer2() -> None:
    designs = {
        "LUT-MU": folded([own_values(LAYER2)]),
        "LUT-MU, all in LUTs": folded([own_values(LAYER2)], "distributed"),
        "LUT-MU with shared split values, and its encoder": folded(encoded_early(LAYER2)),
    }
    show_designs(designs)


def layer2_mvau() -> None:
    """At 24 cycles a pixel, since no folding takes from 25 to the 29 that are allowed."""
    for steps, passes in ((24, 1), (6, 4)):
        part = Slice(576, 128, 4, steps, passes, pe=1)
        show_mvau("MVAU in logic", part, logic_mvau(part))
        small, large = (Slice(576, 128, 4, steps, passes, pe) for pe in (3, 6))  # three to a DSP
        once, twice = dsp_mvau(small), dsp_mvau(large)
        shared = Synthesis(*(2 * a - b for a, b in zip(once, twice, strict=True)))
        show_mvau("MVAU with DSPs", large, twice, shared)


def pruning() -> None:
    for d_sub in (8, 16):
        designs = {}
        for i in (3, 4, 5):
            whole = convolution(64, 128, 32, d_sub, depth=i, length=d_sub)
            pruned = convolution(64, 128 * i // d_sub, 32, d_sub, depth=i)
            for name, shape in (("unpruned", whole), ("pruned", pruned)):
                # With all tables in block RAM, the LUTs of one unit compare with another's.
                designs[f"d_sub {d_sub}, I = {i}, {name}"] = folded([own_values(shape)], "block")
        totals = show_designs(designs)
        ratios = [round(a.lut / b.lut, 2) for a, b in zip(totals[::2], totals[1::2], strict=True)]
        print(f"pruning divides the LUTs by {ratios}")


def main() -> None:
    parts = {part.__name__: part for part in (sfc, layer2, layer2_mvau, pruning)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    print("| design | LUT | FF | BRAM18 | DSP | logic depth |")
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
