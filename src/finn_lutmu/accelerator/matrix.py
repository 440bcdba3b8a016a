"""Stages that add up a layer: LUT-MUs, their encoders, and exact layers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from qonnx.core.datatype import BaseDataType

from finn_lutmu.accelerator.channelwise import activation_parameters, unsigned_form
from finn_lutmu.accelerator.stage import (
    Port,
    Stage,
    Stream,
    ends_of_runs,
    only_at,
    through_pipeline,
)
from finn_lutmu.accelerator.timing import Series, Timing
from finn_lutmu.unit import rtl_sources
from finn_lutmu.unit.definition import Activation, Encoder
from finn_lutmu.unit.resources import rom_prefers_block_ram, unit_queue
from finn_lutmu.unit.shape import UnitShape, output_queue

_DSP_PORT_BITS = 26  # unsigned, of a DSP48E2 or a DSP58
_WIDEST_LUT_PRODUCT = 5  # bits. Up to here, each bit of a product is one LUT


def _steps_on_words(
    timing: Timing, source: Port, count: int, firsts: np.ndarray, length: int
) -> Series:
    """Steps of which those from each of `firsts` on work for `length` cycles on one input word."""
    steps = timing.new(count)
    timing.after(steps, source.offered, only_at(count, firsts))
    timing.after(source.taken, steps, (firsts + length - 1).astype(np.int32))
    return steps


class LookupUnit(Stage):
    """A LUT-MU or an encoder, with the same files as in hardware/."""

    group = "units"

    def __init__(
        self, source: Stream, unit: Encoder, shape: UnitShape, datatype: BaseDataType
    ) -> None:
        words = shape.vectors * shape.outputs // shape.columns
        super().__init__([source], [Stream(datatype, shape.columns, words)])
        self._unit, self._shape = unit, shape

    def files(self) -> dict[str, str]:
        return rtl_sources.parameter_files(self.name, self._unit, self._shape)

    def state_rules(self, timing: Timing, inputs: list[Port], outputs: list[Port]) -> None:
        shape = self._shape
        length = shape.S // shape.beats
        firsts = np.arange(0, shape.cycles, shape.S * shape.E)[:, None] + np.arange(
            0, shape.S, length
        )
        steps = _steps_on_words(timing, inputs[0], shape.cycles, firsts.ravel(), length)
        through_pipeline(timing, steps, outputs[0], *unit_queue(shape))


@dataclass(frozen=True)
class Weights:
    values: np.ndarray  # (inputs of one output, outputs), whole numbers; bits if `counts_bits`
    activation: Activation | None
    datatype: BaseDataType  # of the output
    counts_bits: bool = False
    depthwise: bool = False


class ExactUnit(Stage):
    """Its input has `simd` values a word, or `simd` x `pe` if it is depthwise. With `holds_word`
    that is a whole vector, and otherwise every vector comes once for each pass.
    """

    module, group = "lutmu_exact", "exact"

    def __init__(
        self, source: Stream, weights: Weights, simd: int, pe: int, holds_word: bool
    ) -> None:
        self.weights, self.simd, self.pe, self.holds_word = weights, simd, pe, holds_word
        self._steps, self.passes = len(weights.values) // simd, weights.values.shape[1] // pe
        self._cycles = source.words * (self.passes if holds_word else 1)
        super().__init__([source], [Stream(weights.datatype, pe, self._cycles // self._steps)])

        values = weights.values.astype(np.int64)
        self._shift = int(np.isin(values, (-1, 1)).all() and not weights.counts_bits)
        self._offset = max(self._shift, -int(values.min()))
        self._stored = (values + self._offset) >> self._shift
        self._bits = max(1, int(self._stored.max()).bit_length())
        self._block_ram = rom_prefers_block_ram(self._steps * self.passes, simd * pe * self._bits)
        levels = weights.activation.thresholds.shape[1].bit_length() if weights.activation else 0
        # The ROM, the products, the tree, the accumulators, the offset and the thresholds.
        latency = 1 + self._block_ram + 1 + (simd - 1).bit_length() + 1 + 1 + levels
        self._queue = output_queue(latency, self._steps)

    def state_rules(self, timing: Timing, inputs: list[Port], outputs: list[Port]) -> None:
        steps = inputs[0].taken
        if self.holds_word:
            firsts = ends_of_runs(self._cycles, self.passes) - self.passes + 1
            steps = _steps_on_words(timing, inputs[0], self._cycles, firsts, self.passes)
        through_pipeline(timing, steps, outputs[0], *self._queue)

    def _finish(self, bits: int) -> dict[str, Any]:
        """The module's sum is `(accumulator - constant) / scale`, plus half of its range."""
        weights, half = self.weights, 2 ** (bits - 1)
        scale, offset = (1, 0) if weights.counts_bits else unsigned_form(self.inputs[0].datatype)
        constants = offset * weights.values.astype(np.int64).sum(axis=0)
        if activation := weights.activation:
            bounds = (
                np.ceil((activation.thresholds.astype(float) - constants[:, None]) / scale) + half
            )
            return activation_parameters(activation, bounds, self.pe, bits)
        width = weights.datatype.bitwidth()
        offsets = ((constants - scale * half) % 2**width).reshape(self.passes, self.pe).T
        return {
            "OUTPUT_BITS": width,
            "OUTPUT_SHIFT": scale - 1,
            "OFFSETS": rtl_sources.literal(offsets, width),
        }

    def parameters(self) -> dict[str, Any]:
        source, weights = self.inputs[0], self.weights
        one_bit = 1 in (source.bits, self._bits)
        product_bits = source.bits + self._bits - one_bit
        packs = not (one_bit or weights.depthwise or product_bits <= _WIDEST_LUT_PRODUCT)
        ends = (np.clip(sign * weights.values, 0, None).sum(axis=0).max() for sign in (1, -1))
        largest = (
            len(weights.values) if weights.counts_bits else int(max(ends)) * (2**source.bits - 1)
        )
        sum_bits = max(product_bits, largest.bit_length() + 1)
        return {
            "STEPS": self._steps,
            "PASSES": self.passes,
            "SIMD": self.simd,
            "PE": self.pe,
            "DEPTHWISE": int(weights.depthwise),
            "XNOR": int(weights.counts_bits),
            "HOLDS_WORD": int(self.holds_word),
            "INPUT_BITS": source.bits,
            "SIGNED_INPUT": source.signed,
            "WEIGHT_BITS": self._bits,
            "WEIGHT_SHIFT": self._shift,
            "WEIGHT_OFFSET": self._offset,
            "PACKING": max(1, 1 + (_DSP_PORT_BITS - self._bits) // product_bits) if packs else 1,
            "BLOCK_RAM": int(self._block_ram),
            "ROM_FILE": f'"./{self.name}_weights.dat"',
            "SUM_BITS": sum_bits,
            **self._finish(sum_bits),
            "OUTPUT_PLACES": self._queue.places,
        }

    def files(self) -> dict[str, str]:
        tiles = self._stored.reshape(self._steps, self.simd, self.passes, self.pe).transpose(
            2, 0, 1, 3
        )
        rows = rtl_sources.rom_text(tiles, self._bits, self.simd * self.pe)
        return {**super().files(), f"{self.name}_weights.dat": rows}
