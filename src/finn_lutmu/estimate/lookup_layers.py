"""The cheapest folding of a LUT-MU."""

import math
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from finn_lutmu.design.cost import Cost
from finn_lutmu.design.form import TableForm
from finn_lutmu.estimate.feeds import likely_foldings, stream_area, with_feed
from finn_lutmu.unit.resources import unit_cost
from finn_lutmu.unit.shape import EncoderShape, UnitShape, divisors
from finn_lutmu.unit.target import Target

_MOST_PIECES = 1024  # into which Vitis HLS splits one dimension of an array
_WIDEST_HLS_STREAM = 4096  # bits, in UG1399
_LEAST_LUTS_PER_READ = 0.9  # of one entry in each cycle, and its share of the adders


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
    all_S = [shape.fixed_S] if shape.fixed_S else divisors(shape.codebooks)
    all_E = [shape.fixed_E] if shape.fixed_E else divisors(shape.outputs)
    # Whether S can be built does not depend on E, nor the other way round.
    last = replace(shape, S=all_S[-1], E=all_E[-1] // (1 if shape.fixed_E else shape.output_depth))
    steps = [S for S in all_S if not replace(last, S=S).folding_problem()]
    passes = [E for E in all_E if not replace(last, E=E).folding_problem()]
    if not (steps and passes):
        return last

    def rank(option: UnitShape) -> tuple[Any, ...]:
        streams = stream_area(option, option.input_width, option.output_width)
        # Tables have few carry cells for their LUTs, so those never set a whole design's area.
        area = replace(fed_cost(option, cycles), carry4=0).area
        return _is_hard_for_hls(option), area + streams

    foldings = likely_foldings(product(steps, passes), cycles // shape.vectors)
    shallowest, *others = (replace(shape, S=S, E=E) for S, E in foldings)
    ranks = [(rank(option), option) for option in others]
    least = _LEAST_LUTS_PER_READ * shape.reads / (shallowest.S * shallowest.E)
    if all(any(is_hard) or least < area for (is_hard, area), _ in ranks):
        ranks.append((rank(shallowest), shallowest))
    return min(ranks, key=lambda pair: pair[0])[1]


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
        **vars(replace(form, inputs=inputs)),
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
