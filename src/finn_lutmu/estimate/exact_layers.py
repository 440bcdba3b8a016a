"""The cheapest folding and datapath of an exact layer in the whole design."""

from itertools import product
from typing import NamedTuple

import numpy as np

from finn_lutmu.accelerator.exact import ExactUnit, Style, Weights
from finn_lutmu.accelerator.stage import Stream
from finn_lutmu.design.cost import Cost
from finn_lutmu.design.form import ExactForm
from finn_lutmu.estimate.feeds import likely_foldings, stream_area, unsigned, with_feed
from finn_lutmu.unit.definition import Activation
from finn_lutmu.unit.resources import cost_of
from finn_lutmu.unit.shape import divisors

_SPREAD = 0.4  # of trained weights, as a share of the largest
_LEAST_LUTS_PER_BIT = 0.45  # of what an adder tree takes in
_DSP_REBATE = 8  # LUTs, so that no DSP is given up for nearly its worth in the scarcer cells


class ExactChoice(NamedTuple):
    rank: int  # its area, and what its streams are likely to take
    simd: int
    pe: int
    cost: Cost


def _typical_weights(form: ExactForm) -> Weights:
    """One column that stands for all. Those of its weights that are not zero follow a bell."""
    largest = max(1, 2 ** (min(form.weight_bits, 16) - 1) - 1)
    count, sizes = round(form.density * form.inputs), np.arange(1, largest + 1)
    shares = np.cumsum(np.exp(-((sizes / (_SPREAD * largest)) ** 2) / 2))
    column = np.zeros(form.inputs, np.int64)
    column[:count] = sizes[np.searchsorted(shares, (np.arange(count) + 0.5) / count * shares[-1])]
    column[count - 1 : count] = largest
    column[1::2] *= -1
    if count > 1:
        column[count - 2 : count] = largest, -largest - (form.weight_bits > 1 and not form.narrow)
    if not form.threshold_steps:
        bits = (int(np.abs(column).sum()) << form.input_bits).bit_length()
        return Weights(column[:, None], None, unsigned(max(1, bits)), copies=form.outputs)
    kind = unsigned(form.output_bits)
    activation = Activation(np.zeros((1, form.threshold_steps)), 0, kind)
    return Weights(column[:, None], activation, kind, copies=form.outputs)


def cheapest_exact(
    form: ExactForm, cycles: int, style: Style, weights: Weights | None = None
) -> ExactChoice:
    """Of those that take at most so many cycles a frame, or else of the fastest.

    Folded, a layer multiplies in DSPs or in LUTs. Unfolded, its weights are constants in logic, and
    those that are zero cost nothing. Without `weights`, typical ones are priced.
    """
    weights = weights or _typical_weights(form)

    def choice(steps: int, passes: int, style: Style = style) -> ExactChoice:
        simd, pe, tiles = form.inputs // steps, form.outputs // passes, steps * passes
        source = Stream(unsigned(form.input_bits), simd, 1 if steps == 1 else tiles)
        unit = ExactUnit(source, weights, simd, pe, steps == 1, style)
        own = cost_of(unit.parts(), tiles * form.vectors, unit.latency)
        reads, blocks = 1 if steps == 1 else passes, style.ram_style != "distributed"
        cost = with_feed(own, form, simd, reads, cycles, blocks)
        streams = stream_area(form, source.width, unit.outputs[0].width)
        rank = cost.area + streams - _DSP_REBATE * cost.dsp
        return ExactChoice(rank, simd, pe, cost)

    foldings = product(divisors(form.inputs), divisors(form.outputs))
    _, *folded = likely_foldings(foldings, cycles // form.vectors)
    options = sorted(choice(*folding) for folding in folded)[:1]
    if options and options[0].cost.dsp:
        best = form.inputs // options[0].simd, form.outputs // options[0].pe
        options.append(choice(*best, style._replace(max_dsp=0)))
    least = _LEAST_LUTS_PER_BIT * form.inputs * form.outputs * form.density * form.input_bits
    if all(least < option.rank for option in options):
        options.append(choice(1, 1))
    return min(options, key=lambda option: option.rank)
