"""The price of a layer that might be."""

from dataclasses import replace
from functools import lru_cache

from finn_lutmu.design.cost import Cost
from finn_lutmu.design.form import ExactForm, TableForm
from finn_lutmu.estimate.constraints import Constraints
from finn_lutmu.estimate.exact_layers import cheapest_exact
from finn_lutmu.estimate.finn_layers import mvau_cost
from finn_lutmu.estimate.lookup_layers import cheapest_folding, fed_cost, likely_shapes


@lru_cache(maxsize=2**15)
def price(form: ExactForm | TableForm, constraints: Constraints) -> Cost:
    """The cheapest layer of this form that keeps the frame rate, or else the fastest.

    That includes its thresholds and its window, but no FIFO. A table is priced as pruned: it takes
    in only what its trees read. Without thresholds, the outputs are as wide as the sums need.
    """
    return replace(_cells(form, constraints), parameter_bits=form.parameter_bits)


def _cells(form: ExactForm | TableForm, constraints: Constraints) -> Cost:
    cycles, style, is_rtl = constraints.cycles, constraints.style, constraints.backend == "rtl"
    if isinstance(form, ExactForm):
        if is_rtl:
            return cheapest_exact(form, cycles, style).cost
        return mvau_cost(form, constraints.part, cycles, constraints.weight_width)
    if form.ram_style == "auto":
        form = replace(form, ram_style=style.ram_style)
    shapes = likely_shapes(form, style.target if is_rtl else style.target._replace(datapath="hls"))
    cost = sum((fed_cost(cheapest_folding(shape, cycles), cycles) for shape in shapes), Cost())
    return cost if is_rtl else replace(cost, ff=0, carry4=0, latency=0)  # FINN's have none
