"""Prints the Yosys figures of docs/hardware-results.md. Runs are kept in out/yosys."""

import argparse
from collections.abc import Sequence
from dataclasses import replace

from mvau_baselines import Slice, finn_mvau, logic_mvau
from synthetic_units import fused, synthesise_shapes, unit_shape

from finn_lutmu.eda.yosys import Synthesis
from finn_lutmu.unit.folding import cheapest_folding
from finn_lutmu.unit.resources import estimate_resources
from finn_lutmu.unit.shape import UnitShape, encoded_early

CLOCK = 200_000_000
PAPER_CYCLES, PAPER_LUTS = CLOCK // 6565, 204_569
XCZU19EG_BRAM18 = 1968


def convolution(channels: int, outputs: int, side: int, d_sub: int = 8, **options) -> UnitShape:
    return unit_shape(9 * channels // d_sub, outputs, positions=9, vectors=side**2, **options)


# Pruning halves every stream but the last residual one, which the exact classifier reads.
LAYER2, FIRST_BLOCK = convolution(64, 64, 32), [convolution(128, 64, 16)] * 2
RESNET9 = [
    *encoded_early(LAYER2),
    *fused(*FIRST_BLOCK),
    *encoded_early(convolution(128, 128, 16)),
    *encoded_early(convolution(256, 256, 8)),
    *fused(convolution(256, 128, 4, length=8), convolution(256, 256, 4)),
]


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
    folding = f"SIMD {part.simd}, PE {part.pe * part.copies}"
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
    units = encoded_early(LAYER2)
    show_designs({"LUT-MU": folded(units), "LUT-MU, all in LUTs": folded(units, "distributed")})


def layer2_mvau() -> None:
    """At 24 cycles a pixel, since no folding takes from 25 to the 29 that are allowed."""
    for steps, passes in ((6, 4), (3, 8)):
        part = Slice(576, 128, 4, steps, passes, pe=1)
        show_mvau("our MVAU in logic", part, logic_mvau(part))
        part = Slice(576, 128, 4, steps, passes, pe=4)  # a DSP serves four PEs
        show_mvau("FINN's MVAU with DSPs", part, *finn_mvau(part, use_dsp=True))
    # Without DSPs, FINN has only a behavioural model of them, which overstates its LUTs.
    part = Slice(576, 128, 4, steps=24, passes=1, pe=4)
    show_mvau("FINN's MVAU in logic", part, *finn_mvau(part, use_dsp=False))


def encoders() -> None:
    early = [unit for layer in FIRST_BLOCK for unit in encoded_early(layer)]
    designs = {"inside": FIRST_BLOCK, "early": early, "early and fused": fused(*FIRST_BLOCK)}
    show_designs({f"encoders {name}": folded(units) for name, units in designs.items()})


def pruning() -> None:
    for d_sub in (8, 16):
        designs = {}
        for i in (3, 4, 5):
            whole = convolution(64, 128, 32, d_sub, depth=i, length=d_sub)
            pruned = convolution(64, 128 * i // d_sub, 32, d_sub, depth=i)
            for name, shape in (("unpruned", whole), ("pruned", pruned)):
                # With all tables in block RAM, the LUTs of one unit compare with another's.
                designs[f"d_sub {d_sub}, I = {i}, {name}"] = folded(encoded_early(shape), "block")
        totals = show_designs(designs)
        ratios = [round(a.lut / b.lut, 2) for a, b in zip(totals[::2], totals[1::2], strict=True)]
        print(f"pruning divides the LUTs by {ratios}")


def _within_device(cycles: int) -> list[UnitShape]:
    """Block RAM goes first to the units for which a block saves most LUTs."""
    choices = []
    for shape in RESNET9:
        styles = (replace(shape, ram_style=style) for style in ("distributed", "block"))
        foldings = [cheapest_folding(option, cycles) for option in styles]
        in_luts, in_blocks = map(estimate_resources, foldings)
        saving = (in_luts.luts - in_blocks.luts) / max(in_blocks.bram18, 1)
        choices.append((saving, in_blocks.bram18, foldings))
    free, chosen = XCZU19EG_BRAM18, []
    for _, blocks, foldings in sorted(choices, key=lambda choice: -choice[0]):
        chosen.append(foldings[blocks <= free])
        free -= estimate_resources(chosen[-1]).bram18
    return chosen


def resnet9() -> None:
    show_designs({"all seven layers": folded(RESNET9)})
    for cycles in range(1024, PAPER_CYCLES, 256):  # layer 2 has 1,024 pixels, one a cycle at best
        shapes = _within_device(cycles)
        luts, blocks, _ = map(sum, zip(*map(estimate_resources, shapes), strict=True))
        if luts <= PAPER_LUTS:
            rate = CLOCK // max(shape.cycles for shape in shapes)
            print(f"by the estimate, {rate:,} frames/s take {luts:,} LUTs and {blocks:,} BRAM18")
            break


def main() -> None:
    parts = {part.__name__: part for part in (sfc, layer2, layer2_mvau, encoders, pruning, resnet9)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    print("| design | LUT | FF | BRAM18 | DSP | logic depth |")
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
