"""The wires behind a port on which each column of a table has a width of its own."""

from collections import Counter
from typing import Any

import numpy as np
from qonnx.core.datatype import BaseDataType, DataType

from finn_lutmu.accelerator.stage import Port, Stage, Stream
from finn_lutmu.accelerator.timing import Timing
from finn_lutmu.unit.core import literal
from finn_lutmu.unit.resources import Parts

_PADDING = 32  # bits. A DMA would take a cycle for each byte of a row with an odd number


class Spread(Stage):
    module = "lutmu_spread"

    def __init__(self, bits: list[int], datatype: BaseDataType) -> None:
        row = Stream(DataType["BINARY"], sum(bits) + -sum(bits) % _PADDING, 1)
        super().__init__([row], [Stream(datatype, len(bits), 1)])
        self._starts = np.cumsum([0, *bits])

    def parameters(self) -> dict[str, Any]:
        (row,), (columns,) = self.inputs, self.outputs
        sizes = {"WIDTH": row.width, "COLUMNS": columns.elements, "BITS": columns.bits}
        return {**sizes, "STARTS": literal(self._starts, 16)}

    def parts(self) -> Parts:
        return Counter()

    def state_rules(self, timing: Timing, inputs: list[Port], outputs: list[Port]) -> None:
        timing.after(outputs[0].offered, inputs[0].offered)
        timing.after(inputs[0].taken, outputs[0].taken)
