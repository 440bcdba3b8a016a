"""A second try at folding an MVAU that FINN left too slow, or too wide to build."""

from itertools import product
from typing import Any

from finn_lutmu.finn_compat import MAX_STREAM_BITS
from finn_lutmu.unit.shape import divisors


def refold_mvau(op: Any, target_cycles: int, weight_width_max: int) -> None:
    """Take the smallest folding that meets the target and can be built, or else the fastest.

    FINN raises SIMD as far as it can and then PE. That may stop short of the target, or pass the
    weight stream's limit, where a lower SIMD with a higher PE does neither.
    """
    simd, pe, inputs, outputs = map(op.get_nodeattr, ("SIMD", "PE", "MW", "MH"))
    bits, work = op.get_input_datatype(1).bitwidth(), op.get_exp_cycles() * simd * pe
    if op.get_exp_cycles() <= target_cycles and simd * pe * bits <= MAX_STREAM_BITS:
        return
    *_, pe, simd = min(
        (max(target_cycles, work // (simd * pe)), simd * pe, pe, simd)
        for simd, pe in product(divisors(inputs), divisors(outputs))
        if simd * bits <= max(bits, weight_width_max) and simd * pe * bits <= MAX_STREAM_BITS
    )
    op.set_nodeattr("PE", pe)
    op.set_nodeattr("SIMD", simd)
