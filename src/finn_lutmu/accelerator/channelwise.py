"""Stages that work on each channel alone: pools, arithmetic, thresholds, and the largest score."""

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
from finn_lutmu.accelerator.windows import Axis
from finn_lutmu.unit import rtl_sources
from finn_lutmu.unit.definition import Activation
from finn_lutmu.unit.shape import output_queue

OPERATIONS = ("Add", "Sub", "Mul", "Max")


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
            rights["CONSTANTS"] = rtl_sources.literal(right.astype(np.int64) % 2**bits, bits)  # type: ignore[assignment]
        return {
            "OPERATION": OPERATIONS.index(self._operation),
            "ELEMENTS": left.elements,
            "LEFT_BITS": left.bits,
            "LEFT_SIGNED": left.signed,
            **rights,
            "OUTPUT_BITS": self.outputs[0].bits,
        }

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
    """The unsigned numbers of lutmu_thresholding.sv. Both zeros reach a threshold of zero."""
    bits = (
        np.where(thresholds == 0, np.float32(-0.0), thresholds).astype(np.float32).view(np.uint32)
    )
    return np.where(bits >> 31, ~bits, bits | np.uint32(2**31)).astype(np.int64)


def activation_parameters(
    activation: Activation, bounds: np.ndarray, columns: int, bits: int
) -> dict[str, Any]:
    """Those of lutmu_finish.sv, for unsigned `bounds` of the shape (channels, steps)."""
    levels, bipolar = bounds.shape[1].bit_length(), activation.datatype == DataType["BIPOLAR"]
    by_column = (
        np.clip(bounds, 0, 2**bits)
        .astype(np.int64)
        .reshape(-1, columns, bounds.shape[1])
        .swapaxes(0, 1)
    )
    return {
        "OUTPUT_BITS": activation.datatype.bitwidth(),
        "SEARCH_LEVELS": levels,
        "OUTPUT_BIAS": 0 if bipolar else activation.bias % 2 ** activation.datatype.bitwidth(),
        "THRESHOLDS": rtl_sources.search_literal(
            rtl_sources.as_search_tree(by_column, levels, 2**bits), bits
        ),
    }


class Thresholding(Stage):
    module, group = "lutmu_thresholding", "exact"

    def __init__(self, source: Stream, activation: Activation) -> None:
        super().__init__([source], [Stream(activation.datatype, source.elements, source.words)])
        self._activation = activation
        self._queue = output_queue(activation.thresholds.shape[1].bit_length(), 1)

    def parameters(self) -> dict[str, Any]:
        source, thresholds = self.inputs[0], self._activation.thresholds
        if (thresholds == thresholds[0]).all():
            thresholds = thresholds[:1].repeat(source.elements, axis=0)
        floats = not source.datatype.is_integer()
        scale, offset = unsigned_form(source.datatype)
        bounds = (
            _float_order(thresholds)
            if floats
            else np.ceil((thresholds.astype(float) - offset) / scale)
        )
        return {
            **_input_parameters(source),
            "WORDS": len(thresholds) // source.elements,
            "FLOAT_INPUT": int(floats),
            **activation_parameters(self._activation, bounds, source.elements, source.bits),
            "OUTPUT_PLACES": self._queue.places,
        }

    def state_rules(self, timing: Timing, inputs: list[Port], outputs: list[Port]) -> None:
        through_pipeline(timing, inputs[0].taken, outputs[0], *self._queue)


class Argmax(Stage):
    module = "lutmu_argmax"

    def __init__(self, source: Stream, length: int, datatype: BaseDataType) -> None:
        super().__init__([source], [Stream(datatype, 1, source.total // length)])
        self._words = length // source.elements

    def parameters(self) -> dict[str, Any]:
        return {
            **_input_parameters(self.inputs[0]),
            "WORDS": self._words,
            "OUTPUT_BITS": self.outputs[0].bits,
        }

    def state_rules(self, timing: Timing, inputs: list[Port], outputs: list[Port]) -> None:
        into_register(
            timing, inputs[0], outputs[0], ends_of_runs(self.inputs[0].words, self._words)
        )
