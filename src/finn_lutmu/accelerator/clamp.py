"""The stage for thresholds that only clip integers to a narrower type, as a filter's last do."""

from collections import Counter
from typing import Any

import numpy as np

from finn_lutmu.accelerator.stage import Port, Stage, Stream, into_register
from finn_lutmu.accelerator.timing import Timing
from finn_lutmu.unit.definition import Activation
from finn_lutmu.unit.resources import Parts


class Clamp(Stage):
    module = "lutmu_clamp"

    def __init__(self, source: Stream, activation: Activation) -> None:
        super().__init__([source], [Stream(activation.datatype, source.elements, source.words)])

    @staticmethod
    def can_make(source: Stream, activation: Activation) -> bool:
        kind = activation.datatype
        narrows = source.datatype.is_integer() and source.signed and source.bits > kind.bitwidth()
        every_step = kind.min() + np.arange(1, 2 ** kind.bitwidth())
        passes_on = all(np.array_equal(row, every_step) for row in activation.thresholds)
        return bool(narrows and passes_on and activation.bias == kind.min() and kind.bitwidth() > 1)

    def parameters(self) -> dict[str, Any]:
        (source,), (target,) = self.inputs, self.outputs
        return {
            "ELEMENTS": source.elements,
            "INPUT_BITS": source.bits,
            "OUTPUT_BITS": target.bits,
            "SIGNED_OUTPUT": target.signed,
        }

    def parts(self) -> Parts:
        return Counter(control=2, word_mux=self.outputs[0].width, ff=self.outputs[0].width)

    def state_rules(self, timing: Timing, inputs: list[Port], outputs: list[Port]) -> None:
        into_register(timing, inputs[0], outputs[0], np.arange(self.inputs[0].words))
