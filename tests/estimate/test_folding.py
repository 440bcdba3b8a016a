"""Folding exact layers for the whole design, and keeping a design within its limits."""

import copy

import numpy as np
import pytest
from finn.transformation.fpgadataflow.specialize_layers import SpecializeLayers
from qonnx.custom_op.registry import getCustomOp
from qonnx.transformation.general import GiveUniqueNodeNames

from finn_lutmu.accelerator.assemble import assemble
from finn_lutmu.accelerator.manifest import describe_design
from finn_lutmu.estimate.constraints import Constraints
from finn_lutmu.estimate.designs import whole_estimate
from finn_lutmu.estimate.network import fold_design
from finn_lutmu.graph.performance import cycles_by_node
from finn_lutmu.unit.parts import DEVICES
from tests.cases import PART, Case
from tests.networks import GraphBuilder


def exact_network(inputs, *outputs):
    builder, tensor = GraphBuilder([inputs], "UINT4"), "x"
    for size in outputs:
        tensor = builder.mvau(tensor, size, weights="INT8", activation="UINT4")
    return builder.finish(tensor).transform(SpecializeLayers(PART)).transform(GiveUniqueNodeNames())


def folded(model, cycles, part=PART, datapath="auto", clock_ns=5, **limits):
    constraints = Constraints(part, clock_ns, cycles, datapath=datapath, **limits)
    return fold_design(copy.deepcopy(model), constraints)


def total(model):
    return whole_estimate(model).total


def sources(model):
    stages = (stage for stage in assemble(model).stages if stage.group != "glue")
    return "".join(text for stage in stages for text in stage.files().values())


def test_a_layer_too_wide_for_finn_keeps_the_rate_and_needs_no_dsp():
    model = folded(exact_network(2304, 2), 1)  # 9,216 bits in each cycle
    design, op = assemble(model), getCustomOp(model.graph.node[0])
    assert (design.cycles, total(model).dsp) == (1, 0)
    assert op.get_exp_cycles() > 1
    assert max(op.get_instream_width(0), op.get_instream_width(1)) <= 8191


def test_products_go_to_luts_only_as_far_as_the_limit_demands():
    network = exact_network(64, 32, 8)
    free = total(folded(network, 16))
    assert free.dsp <= 1.2 * (64 * 32 + 32 * 8) / 16 / 2
    some, none = (total(folded(network, 16, max_dsp=limit)) for limit in (24, 0))
    assert 0 < some.dsp <= 24
    assert none.dsp == 0
    assert free.lut < some.lut < none.lut


def test_a_part_that_runs_out_of_dsps_goes_on_in_luts():
    network = exact_network(128, 128, 8)
    assert total(folded(network, 16)).dsp > 360
    small = folded(network, 16, "xczu3eg-sbva484-1-e")
    assert 180 < total(small).dsp <= 360
    assert assemble(small).cycles <= 16


def test_tables_leave_block_ram_to_meet_a_limit():
    model = Case(256, 64, 64, 4, "BINARY", "BINARY", reads="in order").model("rtl")
    free, limited = folded(model, 256), folded(model, 256, max_bram18=0)
    assert total(free).bram18 > 0 == total(limited).bram18
    assert total(free).lut < total(limited).lut
    assert assemble(limited).cycles <= 256


def test_tables_leave_the_block_ram_that_a_part_lacks_only_if_they_then_fit(monkeypatch):
    model = Case(256, 64, 64, 4, "BINARY", "BINARY", reads="in order").model("rtl")
    free, in_luts = (total(folded(model, 256, max_bram18=most)) for most in (None, 0))
    for luts, blocks in ((in_luts.lut, 0), (in_luts.lut - 1, free.bram18)):
        monkeypatch.setitem(DEVICES, "xczu7ev", (luts, free.bram18 - 1, 0))
        assert total(folded(model, 256)).bram18 == blocks


def test_a_latency_is_kept_by_folding_less_and_no_less_than_it_takes():
    network = exact_network(64, 32, 8)
    free, kept, lost = (total(folded(network, 256, max_latency=n)) for n in (None, 150, 1))
    assert free.latency > 256
    assert 75 < kept.latency <= 150
    assert free.area < kept.area < lost.area
    assert lost.cycles == 1  # the nearest


@pytest.mark.parametrize(
    ("part", "datapath", "cells"),
    [
        (PART, "auto", (True, True)),
        ("xc7z020clg400-1", "auto", (True, False)),
        ("xcvc1902-vsva2197-2MP-e-S", "auto", (False, False)),
        (PART, "portable", (False, False)),
    ],
)
def test_only_primitives_that_the_part_has_are_instantiated(part, datapath, cells):
    text = sources(folded(exact_network(64, 16), 16, part, datapath))
    assert ("LUT6_2" in text, ".PRIMITIVE(1)" in text) == cells


def test_the_clock_reaches_units_and_exact_layers():
    unit = Case(64, 8, 16, 4, "UINT4", "UINT4").model("rtl")
    for model in (unit, exact_network(64, 8)):
        designs = (assemble(folded(model, 1, clock_ns=ns)) for ns in (20, 5, 2))
        slow, middling, fast = (describe_design(d, [], "")["latency_cycles"] for d in designs)
        assert slow < middling < fast
    assert slow == 3  # a register at the input, and the queue


def test_the_scale_that_versal_has_in_rtl_does_not_hold_the_design_back():
    builder, part = GraphBuilder([8], "UINT4"), "xcvc1902-vsva2197-2MP-e-S"
    scores = builder.mvau("x", 10, activation=None)
    shape = builder.shape(scores)
    sides = {"lhs_shape": shape, "out_shape": shape, "rhs_shape": [1], "rhs_style": "const"}
    sides |= {"lhs_dtype": builder.kind(scores), "rhs_dtype": "FLOAT32", "out_dtype": "FLOAT32"}
    scaled = builder.add("ElementwiseMul", [scores], [np.array([0.1])], shape, "FLOAT32", **sides)
    model = builder.finish(scaled).transform(SpecializeLayers(part))
    cycles = cycles_by_node(folded(model.transform(GiveUniqueNodeNames()), 1, part))
    assert cycles["ElementwiseMul_rtl_0"] == max(cycles.values()) == 1
