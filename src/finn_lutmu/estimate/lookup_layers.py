"""The cheapest folding of a LUT-MU."""

import math
from dataclasses import replace

import numpy as np

from finn_lutmu.design.cost import Cost
from finn_lutmu.design.form import TableForm
from finn_lutmu.estimate.feeds import stream_area, with_feed
from finn_lutmu.unit.resources import unit_cost
from finn_lutmu.unit.shape import EncoderShape, UnitShape, divisors
from finn_lutmu.unit.target import Target

_MOST_PIECES = 1024  # into which Vitis HLS splits one dimension of an array
_WIDEST_HLS_STREAM = 4096  # bits, in UG1399
_FOLDING_RANGE = 4  # a folding this many times shallower than the deepest is seldom cheaper


def _is_hard_for_hls(shape: UnitShape) -> tuple[bool, bool]:
    pieces = max(shape.lanes, shape.columns, shape.S * (shape.E > 1))
    too_wide = max(shape.input_width, shape.output_width) > _WIDEST_HLS_STREAM
    return pieces > _MOST_PIECES, too_wide and shape.datapath == "hls"


def fed_cost(shape: UnitShape, cycles: int) -> Cost:
    """Of a folded unit and its window."""
    elements, blocks = shape.inputs // shape.beats, shape.ram_style != "distributed"
    return with_feed(unit_cost(shape), shape, elements, 1, cycles, blocks)


def cheapest_folding(shape: UnitShape, cycles: int) -> UnitShape:
    """The cheapest that takes at most so many cycles a frame, or else the fastest. A fixed S or E
    is kept, even if the result then has a `folding_problem`.

    A folded lane and column serve several connections and must be as wide as the widest, so a
    sparse unit may be cheapest with little folding or none, whatever the frame rate.
    """
    foldings = [
        (S * E, S, E)
        for S in ([shape.fixed_S] if shape.fixed_S else divisors(shape.codebooks))
        for E in ([shape.fixed_E] if shape.fixed_E else divisors(shape.outputs))
    ]
    candidates = [replace(shape, S=S, E=E) for _, S, E in foldings]
    possible = [candidate for candidate in candidates if not candidate.folding_problem()]
    if not possible:
        return candidates[-1]
    ranks = [(max(option.cycles, cycles), _is_hard_for_hls(option)) for option in possible]
    best = min(ranks)
    fit = [option for option, rank in zip(possible, ranks, strict=True) if rank == best]
    least = max(option.cycles for option in fit) / _FOLDING_RANGE
    return min(
        (option for option in fit if option.cycles >= least or option.S * option.E <= 2),
        key=lambda o: fed_cost(o, cycles).area + stream_area(o, o.input_width, o.output_width),
    )


def likely_shapes(form: TableForm, target: Target) -> list[UnitShape]:
    """The unit that a form is once it is pruned and reshaped, and any encoder that stands apart."""
    inputs = min(form.inputs, form.codebooks * form.depth)
    reads, entry_bits = max(1, round(form.codebooks * form.density)), None
    if form.density < 1:
        draws = np.random.default_rng(0).random((form.codebooks, form.outputs))
        entry_bits = (draws < form.density) * np.uint8(form.table_bits)
    sum_bits = (reads * (2**form.table_bits - 1)).bit_length()
    is_in_order = inputs == form.codebooks * form.depth and (form.density == 1 or form.window)
    unit = UnitShape(
        **vars(form) | {"inputs": inputs},
        input_groups=form.codebooks if is_in_order else math.gcd(form.codebooks, form.positions),
        accumulator_bits=sum_bits,
        entry_bits=entry_bits,
        **target._asdict(),
    )
    if not form.threshold_steps:
        unit = replace(unit, output_bits=sum_bits + 1)
    if not (form.window and form.positions > 1 and form.input_bits > 1):
        return [unit]
    trees = form.codebooks // form.positions
    encoder = EncoderShape(
        inputs=inputs // form.positions,
        outputs=trees * form.depth,
        vectors=math.prod(axis.size for axis in form.window),
        input_bits=form.input_bits,
        output_bits=1,
        threshold_steps=0,
        codebooks=trees,
        depth=form.depth,
        table_bits=0,
        by_level=form.by_level,
        comparison_bits=form.comparison_bits,
        fixed_E=1,
        input_groups=trees if is_in_order else 1,
        accumulator_bits=0,
        **target._asdict(),
    )
    codes = form.codebooks * form.depth
    return [encoder, replace(unit, inputs=codes, input_bits=1, input_groups=form.codebooks)]
