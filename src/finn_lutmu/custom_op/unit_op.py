"""What FINN asks of an op, answered from the shape of a LUT-MU or of its encoders."""

import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
from finn.custom_op.fpgadataflow.hwcustomop import HWCustomOp
from qonnx.core.datatype import BaseDataType, DataType
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.util.basic import get_by_name

from finn_lutmu.finn_compat import forget_generated_code
from finn_lutmu.migrations.nodes import current_ram_style
from finn_lutmu.unit import node_format
from finn_lutmu.unit.lowering import Lowering
from finn_lutmu.unit.resources import unit_cost
from finn_lutmu.unit.shape import UnitShape
from finn_lutmu.util.errors import LutmuError


class UnitOp(HWCustomOp):
    INPUTS: ClassVar[tuple[str, ...]]
    ATTRIBUTES: ClassVar[dict[str, tuple]]
    FOLDING: ClassVar[tuple[str, ...]]  # the attributes that folding sets

    @abstractmethod
    def read(self, tensor: node_format.TensorLookup) -> Any:
        """The Unit or Encoder that the node stores."""

    @abstractmethod
    def unit_shape(self) -> UnitShape:
        """The sizes as stored, whether or not (S, E) can be built."""

    def get_nodeattr_types(self) -> dict[str, tuple]:
        return {**HWCustomOp.get_nodeattr_types(self), **self.ATTRIBUTES}

    def get_nodeattr(self, name: str) -> Any:
        """Unless the node states its input FIFO, that follows from the folding as it is now."""
        if name == "inFIFODepths" and get_by_name(self.onnx_node.attribute, name) is None:
            shape = self.unit_shape()
            # A vector is taken in the first pass, so the next must gather during the others.
            return [max(2, shape.beats if shape.E > 1 else 0)]
        if name == "ram_style" and (stored := get_by_name(self.onnx_node.attribute, name)):
            stored.s = current_ram_style(stored.s.decode()).encode()
        return super().get_nodeattr(name)

    def set_nodeattr(self, name: str, value: Any) -> None:
        value = current_ram_style(value) if name == "ram_style" else value
        if name in (*self.FOLDING, "ram_style") and value != self.get_nodeattr(name):
            forget_generated_code(self.onnx_node)
        super().set_nodeattr(name, value)

    def read_unit(self, model: ModelWrapper) -> Any:
        return self.read(model.get_initializer)

    def common_sizes(self) -> dict[str, Any]:
        node_format.check_version(self)
        attribute = self.get_nodeattr
        return {
            "inputs": attribute("MW"),
            "outputs": attribute("MH"),
            "codebooks": attribute("codebooks"),
            "depth": attribute("tree_depth"),
            "input_groups": attribute("input_groups"),
            "vectors": math.prod(attribute("numInputVectors")),
            "input_bits": self.get_input_datatype().bitwidth(),
            "output_bits": self.get_output_datatype().bitwidth(),
            "S": attribute("S"),
            "by_level": bool(attribute("values_by_level")),
            "datapath": self.datapath(),
            **{name: attribute(name) for name in ("family", "clock_ns") if attribute(name)},
            "comparison_bits": tuple(attribute("comparison_bits")),
        }

    def datapath(self) -> str:
        """Until folding or code generation has seen the part, `auto` counts as the AMD form."""
        return self.get_nodeattr("datapath").replace("auto", "amd")

    def get_op_and_param_counts(self) -> dict[str, int]:
        shape = self.unit_shape()
        nodes = shape.codebooks * (shape.leaves - 1)
        return {
            f"op_compare_{shape.input_bits}b": shape.vectors * nodes,
            f"param_split_{shape.input_bits}b": nodes // shape.positions,
        }

    def buildable_shape(self) -> UnitShape:
        shape = self.unit_shape()
        if problem := shape.folding_problem():
            raise LutmuError(f"node {self.onnx_node.name}: {problem}")
        return shape

    def execute_node(self, context: dict[str, np.ndarray], graph: Any) -> None:
        node = self.onnx_node
        unit = self.read(context.get)
        context[node.output[0]] = unit(
            context[node.input[0]].reshape(self.get_normal_input_shape())
        )

    def verify_node(self) -> list[str]:
        try:
            self.buildable_shape()
        except Exception as error:  # qonnx reports a missing attribute as a bare Exception
            return [str(error)]
        if len(self.onnx_node.input) != len(self.INPUTS):
            return [f"{self.onnx_node.op_type} needs the inputs {', '.join(self.INPUTS)}"]
        return ["All necessary attributes exist", "The folding can be built"]

    def make_shape_compatible_op(self, model: ModelWrapper) -> Any:
        return self.make_const_shape_op(self.get_normal_output_shape())

    def infer_node_datatype(self, model: ModelWrapper) -> None:
        node = self.onnx_node
        self.set_nodeattr("inputDataType", model.get_tensor_datatype(node.input[0]).name)
        model.set_tensor_datatype(node.output[0], self.get_output_datatype())

    def get_input_datatype(self, ind: int = 0) -> BaseDataType:
        attribute = {"x": "inputDataType", "table": "tableDataType"}.get(self.INPUTS[ind])
        return DataType[self.get_nodeattr(attribute) if attribute else "INT32"]

    def get_output_datatype(self, ind: int = 0) -> BaseDataType:
        return DataType[self.get_nodeattr("outputDataType")]

    def get_normal_input_shape(self, ind: int = 0) -> tuple[int, ...]:
        return (*self.get_nodeattr("numInputVectors"), self.get_nodeattr("MW"))

    def get_normal_output_shape(self, ind: int = 0) -> tuple[int, ...]:
        return (*self.get_nodeattr("numInputVectors"), self.get_nodeattr("MH"))

    def get_folded_input_shape(self, ind: int = 0) -> tuple[int, ...]:
        shape = self.buildable_shape()
        return (*self.get_nodeattr("numInputVectors"), shape.beats, shape.inputs // shape.beats)

    def get_folded_output_shape(self, ind: int = 0) -> tuple[int, ...]:
        shape = self.buildable_shape()
        return (
            *self.get_nodeattr("numInputVectors"),
            shape.outputs // shape.columns,
            shape.columns,
        )

    def get_instream_width(self, ind: int = 0) -> int:
        # Width 0 tells FINN that an input is embedded, not streamed.
        return 0 if ind else self.buildable_shape().input_width

    def get_outstream_width(self, ind: int = 0) -> int:
        return self.buildable_shape().output_width

    def get_number_output_values(self) -> int:
        return math.prod(self.get_folded_output_shape()[:-1])

    def get_exp_cycles(self) -> int:
        return self.unit_shape().cycles

    def pipeline_cycles(self) -> int:
        """From a result's last step until it is offered."""
        return Lowering(self.buildable_shape()).queue.latency

    def lut_estimation(self, fpgapart: str = "") -> int:
        return unit_cost(self.buildable_shape()).lut

    def bram_estimation(self, fpgapart: str = "") -> int:
        return unit_cost(self.buildable_shape()).bram18

    def bram_efficiency_estimation(self, fpgapart: str = "") -> float:
        capacity_bits = self.bram_estimation() * 18 * 1024
        return self.unit_shape().table_size_bits / capacity_bits if capacity_bits else 1

    def derive_characteristic_fxns(self, period: int, *args: Any, **kwargs: Any) -> None:
        """Tell upstream's FIFO sizing how many words have passed each port by each cycle.

        FINN would simulate one frame, and allows it only ten cycles more than the slowest node's
        rate. Our pipeline can be deeper than that, but its schedule is fixed and known.
        """
        shape = self.buildable_shape()
        if period < shape.cycles:
            raise LutmuError(
                f"node {self.onnx_node.name} takes {shape.cycles} cycles a frame, more than the "
                f"period of {period}. Characterise with a longer one."
            )
        taken, given = shape.word_cycles()
        # FINN slides the two ends of a stream against each other, so a shorter delay is no loss.
        given = given + min(self.pipeline_cycles(), period - shape.cycles)
        self.set_nodeattr("io_chrc_period", period)
        for port, cycles in (("in", taken), ("out", given)):
            words = np.tile(np.bincount(cycles, minlength=period), 2)
            self.set_nodeattr(f"io_chrc_{port}", np.cumsum(words, dtype=np.int32)[None])
            self.set_nodeattr(f"io_chrc_pads_{port}", [period - 1 - int(given[-1])])
