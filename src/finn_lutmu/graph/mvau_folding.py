"""A second try at folding an MVAU that FINN left too slow, or too wide to build."""

from itertools import product
from typing import Any

from finn_lutmu.custom_op.shape import divisors
from finn_lutmu.finn_compat import MAX_STREAM_BITS


def speed_up_mvau(op: Any, target_cycles: int, weight_width_max: int) -> None:
    """FINN raises SIMD as far as it can and then PE, and gives up at the weight stream's limit.
    A lower SIMD with a higher PE may still meet the target within it.
    """
    simd, pe, inputs, outputs = map(op.get_nodeattr, ("SIMD", "PE", "MW", "MH"))
    bits, work = op.get_input_datatype(1).bitwidth(), op.get_exp_cycles() * simd * pe
    if op.get_exp_cycles() <= target_cycles and simd * pe * bits <= MAX_STREAM_BITS:
        return
    fast_enough = [
        (simd * pe, pe, simd)
        for simd, pe in product(divisors(inputs), divisors(outputs))
        if work <= target_cycles * simd * pe
        and simd * bits <= weight_width_max
        and simd * pe * bits <= MAX_STREAM_BITS
    ]
    if fast_enough:
        _, pe, simd = min(fast_enough)
        op.set_nodeattr("PE", pe)
        op.set_nodeattr("SIMD", simd)
