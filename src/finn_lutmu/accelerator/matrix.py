"""The stage of a LUT-MU or of its encoders."""

import numpy as np
from qonnx.core.datatype import BaseDataType

from finn_lutmu.accelerator.stage import Port, Stage, Stream, steps_on_words, through_pipeline
from finn_lutmu.accelerator.timing import Timing
from finn_lutmu.unit import rtl_sources
from finn_lutmu.unit.definition import Encoder
from finn_lutmu.unit.lowering import Lowering
from finn_lutmu.unit.resources import Parts, count_parts
from finn_lutmu.unit.shape import UnitShape


class LookupUnit(Stage):
    """It has the same files as in hardware/."""

    group = "units"

    def __init__(
        self, source: Stream, unit: Encoder, shape: UnitShape, datatype: BaseDataType
    ) -> None:
        words = shape.vectors * shape.outputs // shape.columns
        super().__init__([source], [Stream(datatype, shape.columns, words)])
        self._unit, self.shape, self._queue = unit, shape, Lowering(shape).queue

    def files(self) -> dict[str, str]:
        return rtl_sources.parameter_files(self.name, self._unit, self.shape)

    def parts(self) -> Parts:
        return count_parts(Lowering(self.shape))

    def state_rules(self, timing: Timing, inputs: list[Port], outputs: list[Port]) -> None:
        shape = self.shape
        length = shape.S // shape.beats
        starts = np.arange(0, shape.cycles, shape.S * shape.E)
        firsts = starts[:, None] + np.arange(0, shape.S, length)
        steps = steps_on_words(timing, inputs[0], shape.cycles, firsts.ravel(), length)
        through_pipeline(timing, steps, outputs[0], *self._queue)
