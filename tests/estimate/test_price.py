"""A form's price against the layer that a build makes of it."""

from dataclasses import replace

import numpy as np
import pytest

from finn_lutmu.design.cost import Cost
from finn_lutmu.design.form import Axis, ExactForm, TableForm
from finn_lutmu.estimate.constraints import Constraints
from finn_lutmu.estimate.network import estimate_network
from finn_lutmu.estimate.price import price
from finn_lutmu.graph.forms import form_of
from finn_lutmu.graph.ops import describe
from tests.cases import PART, Case
from tests.networks import GraphBuilder

CONVOLUTION = {"inputs": 288, "outputs": 32, "vectors": 256, "window": (Axis(16, 1, 1, 3),) * 2}
CONVOLUTION |= {"input_bits": 2, "output_bits": 2, "threshold_steps": 3}


def exact_layer(density):
    builder = GraphBuilder([128], "UINT2")
    model = builder.finish(builder.mvau("x", 32, weights="INT2", activation="UINT2"))
    random = np.random.default_rng(0)
    weights = random.choice([-1, 1], (128, 32)) * (random.random((128, 32)) < density)
    model.set_initializer(model.graph.node[0].input[1], weights.astype(np.float32))
    return model


def priced_and_built(model, constraints):
    form = form_of(describe(model, model.graph.node[0]))
    return price(form, constraints), estimate_network(model, constraints).total


def test_costs_add_up_but_for_the_cycles_of_the_slower():
    total = Cost(10, 1, bram18=1, cycles=4, latency=5) + Cost(20, 2, dsp=2, cycles=9, latency=7)
    assert total == Cost(30, 3, 1, 2, cycles=9, latency=12)
    assert total.area == 30 + 128 + 64


@pytest.mark.parametrize(("density", "cycles"), [(0.6, 16), (0.05, 1)])
def test_a_thin_layer_is_built_as_constants_even_where_it_could_be_folded(density, cycles):
    priced, built = priced_and_built(exact_layer(density), Constraints(PART, 5, 16))
    assert priced.cycles == built.cycles == cycles
    assert priced.area == pytest.approx(built.area, rel=0.1)
    assert priced.parameter_bits == built.parameter_bits == 128 * 32 * 2


@pytest.mark.parametrize("backend", ["rtl", "hls"])
@pytest.mark.parametrize("cycles", [1, 8, 256])
def test_a_price_is_that_of_the_built_layer(backend, cycles):
    table = Case(256, 64, 64, 4, "UINT2", "UINT2", reads="in order").model()
    for model in (table, exact_layer(0.6)):
        priced, built = priced_and_built(model, Constraints(PART, 5, cycles, backend))
        assert priced.area == pytest.approx(built.area, rel=0.15)
        assert priced.cycles == built.cycles


@pytest.mark.parametrize(
    "form",
    [
        ExactForm(**CONVOLUTION, weight_bits=3),
        TableForm(**CONVOLUTION, codebooks=72, depth=4, table_bits=3, positions=9),
    ],
)
def test_a_price_follows_the_window_the_clock_and_the_limits(form):
    fast, slow = Constraints(PART, 5, 256), Constraints(PART, 5, 100_000)
    long_lines = replace(form, window=(Axis(2, 1, 1, 3), Axis(128, 1, 1, 3)))
    assert price(form, fast).lut < price(long_lines, fast).lut
    assert price(replace(form, density=0.3), fast).area < 0.6 * price(form, fast).area
    assert price(form, replace(fast, clock_ns=20)).ff < price(form, fast).ff
    assert price(form, replace(slow, max_bram18=0)).bram18 == 0 < price(form, slow).bram18
