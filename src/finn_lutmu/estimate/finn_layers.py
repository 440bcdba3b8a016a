"""FINN's own MVAU: the foldings that it can build, and FINN's estimate of it."""

from itertools import product
from typing import Any

from onnx import helper
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu.design.cost import Cost
from finn_lutmu.design.form import ExactForm
from finn_lutmu.finn_compat import MAX_STREAM_BITS, OP_DOMAIN
from finn_lutmu.graph.performance import resources_of
from finn_lutmu.unit.shape import divisors

_MOST_HLS_STEPS = 1024  # MW / SIMD, beyond which FINN refuses to generate an HLS MVAU
_NARROWEST_RTL_FACTOR = 4  # bits, from which FINN builds an MVAU with no thresholds in RTL


def finn_can_build(op: Any, simd: int, pe: int, weight_width: int) -> bool:
    inputs, bits = op.get_nodeattr("MW"), op.get_input_datatype(1).bitwidth()
    most_steps = _MOST_HLS_STEPS if op.onnx_node.op_type == "MVAU_hls" else inputs
    least = next(n for n in divisors(inputs) if inputs // n <= most_steps)
    streams = (
        simd * pe * bits,
        simd * op.get_input_datatype().bitwidth(),
        pe * op.get_output_datatype().bitwidth(),
    )
    fits = simd * bits <= max(least * bits, weight_width) and max(streams) <= MAX_STREAM_BITS
    return (simd, pe) == (least, 1) or (simd >= least and fits)


def refold_mvau(op: Any, cycles: int, weight_width: int) -> None:
    """Take the smallest folding that keeps the cycles and can be built, or else the fastest.

    FINN raises SIMD as far as it can and then PE. That may stop short of the target, or pass the
    weight stream's limit, where a lower SIMD with a higher PE does neither. It also leaves a
    long layer that is fast enough at a SIMD too low for HLS.
    """
    simd, pe, inputs, outputs = map(op.get_nodeattr, ("SIMD", "PE", "MW", "MH"))
    if op.get_exp_cycles() <= cycles and finn_can_build(op, simd, pe, MAX_STREAM_BITS):
        return
    work = op.get_exp_cycles() * simd * pe
    options = sorted(
        (max(cycles, work // (simd * pe)), simd * pe, pe, simd)
        for simd, pe in product(divisors(inputs), divisors(outputs))
    )
    simd, pe = next((s, p) for *_, p, s in options if finn_can_build(op, s, p, weight_width))
    op.set_nodeattr("PE", pe)
    op.set_nodeattr("SIMD", simd)


def mvau_cost(form: ExactForm, part: str, cycles: int, weight_width: int) -> Cost:
    in_rtl = min(form.input_bits, form.weight_bits) >= _NARROWEST_RTL_FACTOR
    style = "rtl" if in_rtl and not form.threshold_steps else "hls"
    sums = f"INT{form.inputs.bit_length() + form.input_bits + form.weight_bits}"
    node = helper.make_node(
        f"MVAU_{style}",
        ["x", "weights"],
        ["y"],
        domain=f"{OP_DOMAIN}.{style}",
        MW=form.inputs,
        MH=form.outputs,
        SIMD=1,
        PE=1,
        numInputVectors=[form.vectors],
        inputDataType=f"UINT{form.input_bits}",
        weightDataType=f"INT{form.weight_bits}" if form.weight_bits > 1 else "BIPOLAR",
        accDataType=sums,
        outputDataType=f"UINT{form.output_bits}" if form.threshold_steps else sums,
        noActivation=int(not form.threshold_steps),
    )
    op = getCustomOp(node)
    refold_mvau(op, cycles, weight_width)
    return Cost(**resources_of(op, part), cycles=op.get_exp_cycles())
