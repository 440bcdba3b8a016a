"""Sums in both forms, with their netlists evaluated from the primitives' data sheets."""

import re

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from finn_lutmu.unit import netlist
from finn_lutmu.unit.sums import Operand, operands_of, plan_sum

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
        elif "CARRY4" in line:
            carry = bits(pins["CI"])[0] | bits(pins["CYINIT"])[0]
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
    st.booleans(),
    st.floats(-0.02, 1.02),
    st.sampled_from([0, 0.5, 1]),
)
def test_a_compressor_adds_or_compares_with_the_luts_that_it_planned(
    operands, decides, after_logic, share, inverted_share
):
    plan = plan_sum(operands_of(operands), 64, True, decides, after_logic)
    worth = np.array([2 ** (shift + bit) for shift, bits in operands for bit in range(bits)])
    # From all zeros to all ones, and many near the threshold.
    ones = np.r_[np.linspace(0, 1, SAMPLES), np.full(SAMPLES, share)][:, None]
    x = (np.random.default_rng(0).random((len(ones), len(worth))) < ones).astype(int)
    threshold = round(share * worth.sum())
    parameters = netlist.threshold_parameters(plan, threshold) if decides else {}
    inverted = (np.random.default_rng(1).random(len(operands)) < inverted_share).tolist()
    flips = np.repeat(inverted, [bits for _, bits in operands])
    result, luts = evaluate(netlist.sum_module("sum", plan, inverted), x ^ flips, parameters)
    assert (result == (x @ worth >= threshold if decides else x @ worth)).all()
    assert luts == plan.luts


def test_a_large_compressor_takes_half_a_lut_for_each_bit():
    plan = plan_sum(operands_of([Operand(0, 4)] * 72), 64, amd=True)
    assert 0.48 < plan.luts / (72 * 4) < 0.53
    assert plan.cycles == 3


def test_half_the_operands_can_be_inverted_with_no_inverter():
    plan = plan_sum(operands_of([Operand(0, 4)] * 72), 64, amd=True)
    assert "~" not in netlist.sum_module("sum", plan, [False] * 36 + [True] * 36)
