"""The choice of S and E for one unit."""

from dataclasses import replace

from finn_lutmu.unit.resources import estimate_resources
from finn_lutmu.unit.shape import UnitShape, divisors

_MOST_PIECES = 1024  # into which Vitis HLS splits one dimension of an array


def _rank(shape: UnitShape, target: int) -> tuple[int, bool, int]:
    # Wide streams are paid for again in the converters and FIFOs around the unit.
    streams = (shape.input_width + shape.output_width) // 2
    too_many = max(shape.lanes, shape.columns, shape.S * (shape.E > 1)) > _MOST_PIECES
    return max(shape.cycles, target), too_many, estimate_resources(shape).cost + streams


def cheapest_folding(shape: UnitShape, target: int, S: int = 0, E: int = 0) -> UnitShape:
    """The cheapest that takes at most `target` cycles a frame, or else the fastest. A given S or
    E is kept, even if the result then has a `folding_problem`.
    """
    candidates = [
        replace(shape, S=steps, E=passes)
        for steps in ([S] if S else divisors(shape.codebooks))
        for passes in ([E] if E else divisors(shape.outputs))
    ]
    possible = [candidate for candidate in candidates if not candidate.folding_problem()]
    return min(possible, key=lambda option: _rank(option, target), default=candidates[-1])
