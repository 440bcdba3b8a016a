"""Compressors, with their netlists evaluated from the primitives' data sheets."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from finn_lutmu.unit import verilog
from finn_lutmu.unit.sums import Operand, operands_of, plan_sum
from finn_lutmu.unit.target import DEFAULT_TARGET, Target, Time

SAMPLES = 200
operand_lists = st.lists(
    st.tuples(st.builds(Operand, st.integers(0, 3), st.integers(1, 5)), st.integers(1, 25)),
    min_size=1,
    max_size=3,
).map(lambda runs: sorted(operand for operand, count in runs for _ in range(count)))


def evaluate(module, operands, parameters):
    """The result of a compressor's module for (samples, bits) operands, and its LUTs."""
    nets = {"operands": list(operands.T), "1'b0": [0], "1'b1": [1]}

    def bits(text):
        found = re.findall(r"(~?)(1'b[01]|\w+)(?:\[(\d+)\])?", text)
        return [nets[name][int(index or 0)] ^ len(sign) for sign, name, index in reversed(found)]

    for line in module.split(";"):
        pins = dict(re.findall(r"\.(\w+)\(([^()]*)\)", line))
        if "LUT6_2" in line:
            init = int(parameters.get(pins["INIT"], pins["INIT"])[4:], 16)
            table = np.array([init >> row & 1 for row in range(64)])
            row = sum(bits(pins[f"I{place}"])[0] << place for place in range(6))
            nets[pins["O5"]], nets[pins["O6"]] = [table[row % 32]], [table[row]]
        elif "CARRY" in line:
            carry = bits(pins["CI"])[0] | bits(pins.get("CYINIT", "1'b0"))[0]
            nets[pins["O"]], nets[pins["CO"]] = [], []
            for select, data in zip(bits(pins["S"]), bits(pins["DI"]), strict=True):
                nets[pins["O"]].append(select ^ carry)
                carry = np.where(select, carry, data)
                nets[pins["CO"]].append(carry)
        elif assigned := re.search(r"(\w+) <?= (\{.*\})", line, re.S):
            nets[assigned[1]] = bits(assigned[2])
    return sum(bit << rank for rank, bit in enumerate(nets["result"])), module.count("LUT6_2")


@settings(max_examples=120, deadline=None, derandomize=True)
@given(
    operand_lists,
    st.booleans(),
    st.builds(
        Target, st.just("amd"), st.sampled_from(["7-series", "ultrascale+"]), st.floats(1, 9)
    ),
    st.floats(-0.02, 1.02),
    st.sampled_from([0, 0.5, 1]),
)
def test_a_compressor_adds_or_compares_with_the_cells_that_it_planned(
    operands, decides, target, share, inverted_share
):
    plan = plan_sum(operands_of(operands), 64, target, Time(0, 1), decides)
    worth = np.array([2 ** (shift + bit) for shift, bits in operands for bit in range(bits)])
    # From all zeros to all ones, and many near the threshold.
    ones = np.r_[np.linspace(0, 1, SAMPLES), np.full(SAMPLES, share)][:, None]
    x = (np.random.default_rng(0).random((len(ones), len(worth))) < ones).astype(int)
    threshold = round(share * worth.sum())
    parameters = verilog.threshold_parameters(plan, threshold) if decides else {}
    inverted = (np.random.default_rng(1).random(len(operands)) < inverted_share).tolist()
    flips = np.repeat(inverted, [bits for _, bits in operands])
    module = verilog.sum_module("sum", plan, inverted)
    result, luts = evaluate(module, x ^ flips, parameters)
    assert (result == (x @ worth >= threshold if decides else x @ worth)).all()
    assert luts == plan.luts
    assert module.count("CARRY4") + 2 * module.count("CARRY8") == plan.carry4
    assert ("CARRY8" if target.family == "7-series" else "CARRY4") not in module
    for carries in re.findall(r"\.CO\((\w+)\)", module):  # none leaves its chain
        assert module.count(f"{carries}[") == module.count(f".CI({carries}[")


def column(bits, operands=72, target=DEFAULT_TARGET):
    return plan_sum(operands_of([Operand(0, bits)] * operands), 64, target, Time())


def test_a_large_compressor_takes_half_a_lut_for_each_bit():
    assert 0.48 < column(4).luts / (72 * 4) < 0.53


def test_short_chains_share_carry_cells():
    plan = column(2, 400)
    chains = sum(counter.kind == "chain" for level in plan.levels for counter in level)
    assert plan.carry4 / 2 < chains / 2
    assert 4 * plan.carry4 < 1.6 * plan.luts


@pytest.mark.parametrize("datapath", ["amd", "portable"])
def test_registers_follow_the_clock_and_the_family(datapath):
    def cycles(family, clock_ns):
        return column(4, target=Target(datapath, family, clock_ns)).ready.cycles

    levels = len(column(4, target=Target(datapath, "ultrascale+", 1)).registers)
    assert cycles("ultrascale+", 10) == 0
    assert 0 < cycles("ultrascale+", 5) < cycles("7-series", 5)
    assert cycles("ultrascale+", 2) == levels - 1


def test_half_the_operands_can_be_inverted_with_no_inverter():
    assert "~" not in verilog.sum_module("sum", column(4), [False] * 36 + [True] * 36)
