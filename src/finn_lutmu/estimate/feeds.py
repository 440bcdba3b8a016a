"""What both kinds of layer share: the stages that feed them, and the foldings worth a price."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

from qonnx.core.datatype import BaseDataType, DataType

from finn_lutmu.accelerator.design import Design
from finn_lutmu.accelerator.plumbing import Buffer
from finn_lutmu.accelerator.stage import Stream
from finn_lutmu.accelerator.windows import Window
from finn_lutmu.design.cost import Cost
from finn_lutmu.design.form import Axis, Form
from finn_lutmu.unit.resources import Parts, cost_of

_FOLDING_RANGE = 2


@lru_cache(maxsize=64)
def unsigned(bits: int) -> BaseDataType:
    return DataType[f"UINT{bits}"]


@lru_cache(maxsize=2**14)
def _stages(
    window: tuple[Axis, Axis] | None,
    sizes: tuple[int, int, int],
    words: tuple[int, int],
    cycles: int,
    blocks: bool,
) -> Cost:
    (channels, pixels, bits), (elements, passes) = sizes, words
    design, length = Design(cycles, allows_block_ram=blocks), channels
    source: Stream | Window = Stream(unsigned(bits), elements, channels * pixels // elements)
    if window:
        source = Window(Stream(unsigned(bits), 1, channels * pixels), *window)
        length *= source.positions
    design.vectors(source, elements, length, passes)
    parts = Parts()
    for stage in design.stages:
        if isinstance(stage, Buffer):
            stage.size = stage.likely_size()
        parts.update(stage.parts())
    return cost_of(parts)


def with_feed(
    unit: Cost, form: Form, elements: int, passes: int, cycles: int, blocks: bool
) -> Cost:
    """Add to a unit the stages that give it each vector `passes` times, in words of `elements`.

    Args:
        unit: its own cost, with the latency of its pipeline.
        cycles: that a frame may take.
        blocks: whether buffers may be in block RAM.
    """
    pixels = math.prod(axis.size for axis in form.window) if form.window else form.vectors
    sizes = form.inputs // form.window_positions, pixels, form.input_bits
    stages = _stages(form.window, sizes, (elements, passes), max(cycles, unit.cycles), blocks)
    waiting = 1  # vectors, when the last input has come
    if form.window:
        rows, columns = form.window
        waiting += rows.after // rows.stride * columns.windows + columns.after // columns.stride
    return stages + replace(unit, latency=unit.latency + waiting * unit.cycles // form.vectors)


def stream_area(form: Form, input_width: int, output_width: int) -> int:
    """Wide streams are paid for again in the converters and FIFOs between layers."""
    pixel_width = form.inputs // form.window_positions * form.input_bits
    return (min(input_width, pixel_width) + output_width) // 2


def likely_foldings(possible: Iterable[tuple[int, int]], most: int) -> list[tuple[int, int]]:
    """Of these (steps, passes), those that are worth a price. All have at most `most` tiles, which
    are steps times passes, unless none is that fast.

    Logic shrinks with the tiles, so only the deepest for each number of passes can win, and none
    that is much shallower than the deepest of all. The shallowest may turn memory into constants.
    """
    by_tiles = sorted(possible, key=math.prod)
    fast = [one for one in by_tiles if math.prod(one) <= max(most, math.prod(by_tiles[0]))]
    deepest, least = {one[1]: one for one in fast}.values(), math.prod(fast[-1]) / _FOLDING_RANGE
    return sorted({*(one for one in deepest if math.prod(one) >= least), *fast[:1]})
