"""Stages that work on each channel alone: pools, arithmetic, thresholds, and the largest score."""

import math
from collections import Counter
from itertools import pairwise
from typing import Any

import numpy as np
from qonnx.core.datatype import BaseDataType, DataType

from finn_lutmu.accelerator.stage import (
    Port,
    Stage,
    Stream,
    ends_of_runs,
    into_register,
    through_pipeline,
)
from finn_lutmu.accelerator.timing import Timing
from finn_lutmu.graph.axes import Axis
from finn_lutmu.unit import resources
from finn_lutmu.unit.core import Core, cycle_list, literal, threshold_finish
from finn_lutmu.unit.definition import Activation
from finn_lutmu.unit.layout import output_bias
from finn_lutmu.unit.lowering import back_end, search_delays
from finn_lutmu.unit.resources import Parts, counter_luts
from finn_lutmu.unit.roms import lut_rom
from finn_lutmu.unit.target import DEFAULT_TARGET, Target

OPERATIONS = ("Add", "Sub", "Mul", "Max")
_NARROWEST_DSP_RESULT = 9  # bits of a product that Yosys gives to a DSP


def _input_parameters(source: Stream) -> dict[str, Any]:
    return {"ELEMENTS": source.elements, "INPUT_BITS": source.bits, "SIGNED_INPUT": source.signed}


class Pool(Stage):
    """Over windows that tile the image. Without a `shift` it takes maxima, and else sums."""

    module = "lutmu_pool"

    def __init__(
        self, source: Stream, rows: Axis, columns: Axis, datatype: BaseDataType, shift: int | None
    ) -> None:
        self._rows, self._columns, self._shift = rows, columns, shift
        self._pixel = source.words // (rows.size * columns.size)
        ends = rows.places[:, -1, None] * columns.size + columns.places[:, -1]
        self._ends = (ends.reshape(-1, 1) * self._pixel + np.arange(self._pixel)).ravel()
        super().__init__([source], [Stream(datatype, source.elements, len(self._ends))])

    def parameters(self) -> dict[str, Any]:
        return {
            "HEIGHT": self._rows.size,
            "WIDTH": self._columns.size,
            "KERNEL_HEIGHT": self._rows.kernel,
            "KERNEL_WIDTH": self._columns.kernel,
            "PIXEL_WORDS": self._pixel,
            **_input_parameters(self.inputs[0]),
            "SUMS": int(self._shift is not None),
            "SHIFT": self._shift or 0,
            "OUTPUT_BITS": self.outputs[0].bits,
        }

    def parts(self) -> Parts:
        source, rows, columns = self.inputs[0], self._rows, self._columns
        across = math.ceil(columns.size / columns.kernel)
        counts = self._pixel, across, rows.kernel, columns.kernel
        sums = self._shift is not None
        width = source.elements * (
            self.outputs[0].bits + (self._shift or 0) if sums else source.bits
        )
        places = across << (self._pixel - 1).bit_length()
        memory = width * math.ceil(places / 64) if places > 1 else 0
        control = 6 + sum(map(counter_luts, counts))
        parts = Counter(
            control=control, cells=memory, ff=self.outputs[0].width + width * (not memory)
        )
        return parts + Counter({"arithmetic" if sums else "maximum": width})

    def state_rules(self, timing: Timing, inputs: list[Port], outputs: list[Port]) -> None:
        into_register(timing, inputs[0], outputs[0], self._ends)


class Arithmetic(Stage):
    """`right` is a stream, or the whole numbers of one period of the left one."""

    module = "lutmu_arithmetic"

    def __init__(
        self, operation: str, left: Stream, right: Stream | np.ndarray, datatype: BaseDataType
    ) -> None:
        streams = [left, right] if isinstance(right, Stream) else [left]
        super().__init__(streams, [Stream(datatype, left.elements, left.words)])
        self._operation, self._right = operation, right

    def parameters(self) -> dict[str, Any]:
        left, right = self.inputs[0], self._right
        if isinstance(right, Stream):
            rights = {"RIGHT_BITS": right.bits, "RIGHT_SIGNED": right.signed}
        else:
            bits = int(np.abs(right).max()).bit_length() + 1
            rights = {
                "RIGHT_BITS": bits,
                "RIGHT_SIGNED": 1,
                "CONSTANT_WORDS": right.size // left.elements,
            }
            rights["CONSTANTS"] = literal(right.astype(np.int64) % 2**bits, bits)  # type: ignore[assignment]
        return {
            "OPERATION": OPERATIONS.index(self._operation),
            "ELEMENTS": left.elements,
            "LEFT_BITS": left.bits,
            "LEFT_SIGNED": left.signed,
            **rights,
            "OUTPUT_BITS": self.outputs[0].bits,
        }

    def parts(self) -> Parts:
        left, right = self.inputs[0], self._right
        if isinstance(right, Stream):
            bits, parts = right.bits, Counter(control=4)
        else:
            bits, words = int(np.abs(right).max()).bit_length() + 1, right.size // left.elements
            parts = Counter(control=4 + counter_luts(words))
            parts["bound_rom"] = lut_rom(words, left.elements * bits).cost
        parts["ff"] = self.outputs[0].width
        if self._operation == "Mul" and self.outputs[0].bits >= _NARROWEST_DSP_RESULT:
            return parts + Counter(dsp=left.elements)
        each = {"Mul": left.bits * bits, "Max": 2 * left.bits}.get(self._operation)
        return parts + Counter(arithmetic=left.elements * (each or max(left.bits, bits)))

    def state_rules(self, timing: Timing, inputs: list[Port], outputs: list[Port]) -> None:
        first, *others = inputs
        timing.after(first.taken, outputs[0].taken, back=1)
        timing.after(outputs[0].offered, first.taken, cycles=1)
        for other in others:
            timing.after(first.taken, other.offered)
            timing.after(other.taken, first.taken)


def unsigned_form(datatype: BaseDataType) -> tuple[int, int]:
    """The (scale, offset) with which a value is `scale * u + offset`, for the u that stages use."""
    if datatype == DataType["BIPOLAR"]:
        return 2, -1
    return 1, -(2 ** (datatype.bitwidth() - 1)) * datatype.signed()


def _float_order(thresholds: np.ndarray) -> np.ndarray:
    """The unsigned numbers in the order of these floats. Both zeros reach a threshold of zero."""
    bits = (
        np.where(thresholds == 0, np.float32(-0.0), thresholds).astype(np.float32).view(np.uint32)
    )
    return np.where(bits >> 31, ~bits, bits | np.uint32(2**31)).astype(np.int64)


class Thresholding(Stage):
    """FINN's stand-alone thresholds, for integers or for float32, as a binary search."""

    module, group = "lutmu_thresholding", "exact"

    def __init__(
        self, source: Stream, activation: Activation, target: Target = DEFAULT_TARGET
    ) -> None:
        super().__init__([source], [Stream(activation.datatype, source.elements, source.words)])
        thresholds, self._bias = activation.thresholds, output_bias(activation)
        if (thresholds == thresholds[0]).all():
            thresholds = thresholds[:1].repeat(source.elements, axis=0)
        self._thresholds, self._levels = thresholds, thresholds.shape[1].bit_length()
        self._target, self._sets = target, len(thresholds) // source.elements
        delays = search_delays(target, self._levels, source.bits, self._sets)
        self._back_end = back_end(target, target.arrival, source.bits, 1, delays)

    def files(self) -> dict[str, str]:
        source, bits = self.inputs[0], self.inputs[0].bits
        core = Core(self.name, source.width, source.elements, self.outputs[0].bits, self._target)
        core.lines.append("assign {in_ready, claim} = {has_room, has_room && in_valid};")
        # Unsigned numbers in the same order: the sign is inverted, and all of a negative float.
        starts, sign = range(0, source.width, bits), f"{bits}'d{source.signed << bits - 1}"
        if source.datatype.is_integer():
            scale, offset = unsigned_form(source.datatype)
            bounds = np.ceil((self._thresholds.astype(float) - offset) / scale)
            masks = [sign] * len(starts)
        else:
            bounds = _float_order(self._thresholds)
            masks = [f"(in_data[{start + bits - 1}] ? '1 : {sign})" for start in starts]
        late = self._back_end.sum_cycles
        values = [
            core.delayed(bits, f"in_data[{start}+:{bits}] ^ {mask}", late)
            for start, mask in zip(starts, masks, strict=True)
        ]
        by_column = bounds.reshape(-1, source.elements, bounds.shape[1]).swapaxes(0, 1)
        finish = threshold_finish(by_column, bits, self._bias)
        sums, valid = core.array(bits, len(values), values), core.delayed(1, "claim", late)
        return core.finish(finish, self._back_end, sums, valid)

    def parts(self) -> Parts:
        source = self.inputs[0]
        sizes = source.elements, self._back_end.search, source.bits, self._sets
        parts = resources.search_parts(self._target, *sizes)
        parts["ff"] += source.width * self._back_end.sum_cycles
        if not source.datatype.is_integer():
            parts["float_order"] = source.width
        return parts + resources.queue_parts(self._back_end.queue.places, self.outputs[0].width)

    def state_rules(self, timing: Timing, inputs: list[Port], outputs: list[Port]) -> None:
        through_pipeline(timing, inputs[0].taken, outputs[0], *self._back_end.queue)


class Argmax(Stage):
    module = "lutmu_argmax"

    def __init__(
        self, source: Stream, length: int, datatype: BaseDataType, target: Target = DEFAULT_TARGET
    ) -> None:
        super().__init__([source], [Stream(datatype, 1, source.total // length)])
        self._words, self._target = length // source.elements, target
        # Each level of the tree, and the last step, against the best of the earlier words.
        pair = target.chain(source.bits) + target.spread(source.bits) + target.luts()
        delays = [pair] * (source.elements - 1).bit_length() + [pair * (self._words > 1)]
        self._cycles = target.schedule(target.arrival, delays)[0]

    def parameters(self) -> dict[str, Any]:
        return {
            **_input_parameters(self.inputs[0]),
            "WORDS": self._words,
            "CYCLES": cycle_list(self._cycles),
            "OUTPUT_BITS": self.outputs[0].bits,
        }

    def parts(self) -> Parts:
        source = self.inputs[0]
        # Each pair takes a comparator and a multiplexer, but the last winner's value is not needed.
        pairs = source.elements - 1 + (self._words > 1)
        luts = pairs * (math.ceil(source.bits / 2) + 1) + max(0, pairs - 1) * (source.bits + 1)
        control = 4 + 2 * self._cycles[-1] + counter_luts(self._words)
        luts += 2 * self.outputs[0].bits * (self._words > 1)
        carry4 = pairs * self._target.carry4(math.ceil(source.bits / 2))
        held = sum(later > own for own, later in pairwise(self._cycles)) * source.elements // 5
        ff = (held + 1) * (source.bits + self.outputs[0].bits)
        return Counter(argmax=luts, control=control, carry4=carry4, ff=ff)

    def state_rules(self, timing: Timing, inputs: list[Port], outputs: list[Port]) -> None:
        source, count = inputs[0], self.inputs[0].words
        if registers := self._cycles[-1]:
            source = Port(*[timing.new(count)] * 2)  # behind the tree's registers
            timing.after(inputs[0].taken, source.taken, back=registers)
            timing.after(source.taken, inputs[0].taken, cycles=registers)
        into_register(timing, source, outputs[0], ends_of_runs(count, self._words))
