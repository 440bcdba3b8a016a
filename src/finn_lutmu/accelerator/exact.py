"""An exact matrix or depthwise layer: FINN's MVAU or VVAU."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from qonnx.core.datatype import BaseDataType

from finn_lutmu.accelerator.channelwise import unsigned_form
from finn_lutmu.accelerator.constant_weights import ConstantProducts
from finn_lutmu.accelerator.mixed_products import folded_products
from finn_lutmu.accelerator.products import Array, Factors, Products
from finn_lutmu.accelerator.stage import (
    Port,
    Stage,
    Stream,
    ends_of_runs,
    steps_on_words,
    through_pipeline,
)
from finn_lutmu.accelerator.timing import Timing
from finn_lutmu.unit import resources, roms
from finn_lutmu.unit.core import Core, Parameters, bits_of, offset_finish, threshold_finish
from finn_lutmu.unit.definition import Activation
from finn_lutmu.unit.layout import output_bias
from finn_lutmu.unit.lowering import BackEnd, back_end, finish_delays
from finn_lutmu.unit.resources import Parts
from finn_lutmu.unit.target import DEFAULT_TARGET, Target, Time

# The unsigned bits of each kind of DSP's wide port. Only the DSP48E2 is ever instantiated.
DSP_PORT_BITS = {"DSP48E2": 26, "DSP58": 26, "DSP48E1": 24, "MULT18X18D": 17}


@dataclass(frozen=True)
class Weights:
    values: np.ndarray  # (inputs of one output, outputs), whole numbers; bits if `counts_bits`
    activation: Activation | None
    datatype: BaseDataType  # of the output
    counts_bits: bool = False
    depthwise: bool = False
    copies: int = 1  # for a price alone: each column stands for so many

    @cached_property
    def factors(self) -> np.ndarray:
        """What multiplies each input. Agreeing bits are `x * (2 * w - 1) + (1 - w)`."""
        values = self.values.astype(np.int64)
        return 2 * values - 1 if self.counts_bits else values

    @cached_property
    def range(self) -> tuple[int, int, int]:
        """As in `Factors`."""
        lowest, highest = int(self.factors.min()), int(self.factors.max())
        return lowest, highest, int((lowest, highest) == (-1, 1) and self.factors.all())

    @cached_property
    def signed_totals(self) -> tuple[np.ndarray, np.ndarray]:
        """The sums of each output's negative factors, and of its positive ones."""
        return np.minimum(self.factors, 0).sum(axis=0), np.maximum(self.factors, 0).sum(axis=0)


class Style(NamedTuple):
    """What an exact layer may be built from."""

    datapath: str = "amd"  # these three as in `Target`
    family: str = DEFAULT_TARGET.family
    clock_ns: float = DEFAULT_TARGET.clock_ns
    ram_style: str = "auto"
    max_dsp: int = 2**30

    @property
    def target(self) -> Target:
        return Target(self.datapath, self.family, self.clock_ns)


class ExactUnit(Stage):
    """Its input has `simd` values a word, or `simd` x `pe` if it is depthwise. With `holds_word`
    that is a whole vector, and otherwise every vector comes once for each pass.
    """

    module, group = "lutmu_exact", "exact"

    def __init__(
        self, source: Stream, weights: Weights, simd: int, pe: int, holds_word: bool, style: Style
    ) -> None:
        self.weights, self.simd, self.pe, self.holds_word = weights, simd, pe, holds_word
        inputs, columns = weights.values.shape
        self._steps, self.passes = inputs // simd, columns * weights.copies // pe
        self._cycles = source.words * (self.passes if holds_word else 1)
        super().__init__([source], [Stream(weights.datatype, pe, self._cycles // self._steps)])
        self._style, self._target, self._amd = style, style.target, style.target.amd
        self._tiles, self._factors = self._steps * self.passes, Factors(source.bits, *weights.range)
        steps = weights.activation.thresholds.shape[1] if weights.activation else 0
        self._decides = steps == self._tiles == 1
        self._levels = 0 if self._decides else steps.bit_length()

    @cached_property
    def _rom(self) -> roms.Rom:
        size = self._tiles, self.simd * self.pe * self._factors.weight_bits
        options = {"distributed": roms.lut_rom(*size, self._amd), "block": roms.block_rom(*size)}
        cheaper = min(options.values(), key=lambda rom: rom.cost)
        return options.get(self._style.ram_style, cheaper)

    @cached_property
    def _products(self) -> Products | ConstantProducts:
        weights, bits = self.weights, self._factors.input_bits
        array = Array(self.simd, self.pe, weights.depthwise, self._target, Time(self._fetch_cycles))
        if self._tiles == 1:
            return ConstantProducts(weights.factors, bits, array, self._decides)
        dsp = self._target.cells.dsp
        primitive = self._amd and dsp == "DSP48E2"
        return folded_products(
            self._factors, array, DSP_PORT_BITS[dsp], primitive, self._style.max_dsp
        )

    @property
    def _fetch_cycles(self) -> int:
        """Until the inputs and their weights are in registers."""
        return 1 if self._tiles == 1 else 1 + self._rom.ready(self._target).cycles

    @cached_property
    def _sum_bits(self) -> int:
        """Without the bases, as folding prices many candidates."""
        low, high = self.weights.signed_totals
        widest = int((high - low).max())
        if self.weights.copies > 1:  # some of the real columns have more than a typical one
            widest += 2 * math.isqrt(widest)
        return (widest << self.inputs[0].bits).bit_length()

    @cached_property
    def _back_end(self) -> BackEnd:
        bits = self._sum_bits if self._levels else 1 if self._decides else self.outputs[0].bits
        finish = finish_delays(self._target, self._levels, bits, self.passes)
        return back_end(self._target, self._products.ready, self._sum_bits, self._steps, finish)

    @property
    def latency(self) -> int:
        """From a result's last step until it is offered."""
        return self._back_end.queue.latency

    def state_rules(self, timing: Timing, inputs: list[Port], outputs: list[Port]) -> None:
        steps = inputs[0].taken
        if self.holds_word:
            firsts = ends_of_runs(self._cycles, self.passes) - self.passes + 1
            steps = steps_on_words(timing, inputs[0], self._cycles, firsts, self.passes)
        through_pipeline(timing, steps, outputs[0], *self._back_end.queue)

    def _sum_range(self) -> tuple[np.ndarray, int, int]:
        """By how much each output's sum exceeds that of its products, what the accumulators start
        from, and their bits. They start below 0, so that the least sum of all is 0.
        """
        bases, largest = self._products.bases(self.weights.factors), 2 ** self.inputs[0].bits - 1
        low, high = (bases + largest * total for total in self.weights.signed_totals)
        start = -int(low.min()) if self._steps > 1 else 0
        return bases + start, start, max(1, int(high.max() + start).bit_length())

    def parts(self) -> Parts:
        source, output, target, bits = self.inputs[0], self.outputs[0], self._target, self._sum_bits
        parts, back = self._products.parts(), self._back_end
        parts.update(resources.queue_parts(back.queue.places, output.width))
        counters = 2 * resources.counter_luts(self._steps) + resources.counter_luts(self._tiles)
        parts.update(control=3 + counters, cells=source.signed * source.elements)
        added = bits + 1 - (self._steps - 1).bit_length()
        waiting = self.pe * added * (back.sum_cycles - self._products.ready.cycles)
        parts["ff"] += source.width * self._fetch_cycles + back.sum_cycles + waiting
        if self._tiles > 1:
            parts.update(resources.rom_parts(self._rom, target))
            parts["ff"] += min(self._rom.width, 2 ** min(self._tiles, 30))  # equal bits share one
        if self._steps > 1:
            parts.update(resources.accumulator_parts(target, self.pe, bits, self.pe * added))
        if self._levels:
            parts.update(resources.search_parts(target, self.pe, back.search, bits, self.passes))
        elif not self._decides:
            parts.update(resources.offset_parts(target, self.pe, self.passes, output.bits))
        return parts

    def _finish(self, bases: np.ndarray, bits: int) -> tuple[Parameters, list[int]]:
        """The parameters of lutmu_finish.sv, and each column's first threshold."""
        weights, width = self.weights, self.outputs[0].bits
        low, high = weights.signed_totals
        # FINN's accumulator is `scale * (sum - base) + constant`.
        scale, offset = unsigned_form(self.inputs[0].datatype)
        scale, constants = (1, -low) if weights.counts_bits else (scale, offset * (low + high))
        if not (activation := weights.activation):
            offsets = (constants - scale * bases).reshape(self.passes, self.pe).T
            return offset_finish(offsets, bits, width, scale - 1), [0] * self.pe
        bounds = np.ceil((activation.thresholds.astype(float) - constants[:, None]) / scale)
        bounds = np.clip(bounds + bases[:, None], 0, 2**bits).astype(np.int64)
        by_column, bias = bounds.reshape(self.passes, self.pe, -1), output_bias(activation)
        if self._decides:
            return offset_finish(np.full((self.pe, 1), bias), 1, width), bounds[:, 0].tolist()
        return threshold_finish(by_column.swapaxes(0, 1), bits, bias), [0] * self.pe

    def _weights_of(self, core: Core, tile: str, stepping: str) -> str:
        stored = self._factors.stored(self.weights.factors)
        tiles = stored.reshape(self._steps, self.simd, self.passes, self.pe).transpose(2, 0, 1, 3)
        contents = bits_of(tiles, self._factors.weight_bits).reshape(self._tiles, -1)
        (row,) = core.rom(self._rom, contents, [tile], stepping, self._fetch_cycles - 1)
        return core.register(self._rom.width, row)

    def files(self) -> dict[str, str]:
        source, products = self.inputs[0], self._products
        core = Core(self.name, source.width, self.pe, self.outputs[0].bits, self._target)
        stepping, tile = core.wire(1), core.wire(max(1, (self._tiles - 1).bit_length()))
        core.clocked(
            "lutmu_tiles",
            {"STEPS": self._steps, "PASSES": self.passes, "HOLDS_WORD": int(self.holds_word)},
            **{port: port for port in ("in_valid", "in_ready", "has_room", "claim")},
            stepping=stepping,
            tile=tile,
        )
        signs = f"{{{source.elements}{{{source.bits}'d{source.signed << source.bits - 1}}}}}"
        inputs = core.register(source.width, f"in_data ^ {signs}", stepping)
        inputs = core.delayed(source.width, inputs, self._fetch_cycles - 1)
        bases, start, bits = self._sum_range()
        finish, thresholds = self._finish(bases, bits)
        cycles, starts = self._back_end.sum_cycles, np.full(self.pe, start)
        if isinstance(products, ConstantProducts):
            parts = products.write(core, inputs, thresholds, cycles)
        else:
            parts = products.write(core, inputs, self._weights_of(core, tile, stepping), cycles)
        bits = 1 if self._decides else bits
        sums = core.accumulate(parts, bits, stepping, cycles, self._steps, starts)
        return core.finish(finish, self._back_end, *sums)
