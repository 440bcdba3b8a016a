"""The LUTMU op as FINN sees it, before a back end is chosen."""

import math
from typing import Any

import numpy as np
from finn.custom_op.fpgadataflow.hwcustomop import HWCustomOp
from qonnx.core.datatype import BaseDataType, DataType
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu import finn_compat
from finn_lutmu.custom_op import node_format
from finn_lutmu.custom_op.resources import estimate_resources
from finn_lutmu.custom_op.shape import UnitShape
from finn_lutmu.custom_op.unit import Activation, Unit, integer_thresholds
from finn_lutmu.errors import LutmuError


class LUTMU(HWCustomOp):
    """Stands in for an MVAU: trees pick one table row per codebook, and the rows are added."""

    def get_nodeattr_types(self) -> dict[str, tuple]:
        return {**super().get_nodeattr_types(), **node_format.ATTRIBUTES}

    def read_unit(self, model: ModelWrapper) -> Unit:
        return node_format.read_unit(self, model.get_initializer)

    def unit_shape(self) -> UnitShape:
        """The sizes as stored, whether or not (S, E) can be built."""
        node_format.check_version(self)
        attribute = self.get_nodeattr
        return UnitShape(
            inputs=attribute("MW"),
            outputs=attribute("MH"),
            codebooks=attribute("codebooks"),
            depth=attribute("tree_depth"),
            positions=attribute("positions"),
            input_groups=attribute("input_groups"),
            vectors=math.prod(attribute("numInputVectors")),
            input_bits=self.get_input_datatype().bitwidth(),
            table_bits=self.get_input_datatype(node_format.TABLE).bitwidth(),
            accumulator_bits=self.get_accumulator_datatype().bitwidth(),
            output_bits=self.get_output_datatype().bitwidth(),
            threshold_steps=attribute("numSteps"),
            S=attribute("S"),
            E=attribute("E"),
            ram_style=attribute("ram_style"),
        )

    def buildable_shape(self) -> UnitShape:
        shape = self.unit_shape()
        if problem := shape.folding_problem():
            raise LutmuError(f"node {self.onnx_node.name}: {problem}")
        return shape

    def execute_node(self, context: dict[str, np.ndarray], graph: Any) -> None:
        node = self.onnx_node
        unit = node_format.read_unit(self, context.get)
        context[node.output[0]] = unit(
            context[node.input[0]].reshape(self.get_normal_input_shape())
        )

    def verify_node(self) -> list[str]:
        try:
            self.buildable_shape()
        except Exception as error:  # qonnx reports a missing attribute as a bare Exception
            return [str(error)]
        if len(self.onnx_node.input) != node_format.FINISH + 1:
            return ["LUTMU needs five inputs: x, table, split_dims, split_values, thresholds"]
        return ["All necessary attributes exist", "The folding can be built"]

    def make_shape_compatible_op(self, model: ModelWrapper) -> Any:
        return self.make_const_shape_op(self.get_normal_output_shape())

    def infer_node_datatype(self, model: ModelWrapper) -> None:
        node = self.onnx_node
        self.set_nodeattr("inputDataType", model.get_tensor_datatype(node.input[0]).name)
        model.set_tensor_datatype(node.output[0], self.get_output_datatype())

    def minimize_accumulator_width(
        self, model: ModelWrapper, datatype_only: bool = False
    ) -> BaseDataType:
        """Size the sums for this table, which is constant, and round the thresholds to them."""
        node, unit = self.onnx_node, self.read_unit(model)
        self.set_nodeattr("accDataType", unit.accumulator_type.name)
        output_type = unit.output_type
        if isinstance(unit.finish, Activation):
            rounded = integer_thresholds(unit.finish.thresholds, unit.largest_sums)
            model.set_initializer(node.input[node_format.FINISH], rounded.astype(np.float32))
        elif not model.find_consumers(node.output[0]):
            # FINN's driver unpacks whole bytes, so its MVAU widens a graph's output too.
            kind = "INT" if output_type.signed() else "UINT"
            output_type = DataType[f"{kind}{8 * math.ceil(output_type.bitwidth() / 8)}"]
        self.set_nodeattr("outputDataType", output_type.name)
        return unit.accumulator_type

    def get_input_datatype(self, ind: int = 0) -> BaseDataType:
        if ind > node_format.TABLE:
            return DataType["INT32"]
        return DataType[self.get_nodeattr("tableDataType" if ind else "inputDataType")]

    def get_accumulator_datatype(self) -> BaseDataType:
        return DataType[self.get_nodeattr("accDataType")]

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
        return (*self.get_nodeattr("numInputVectors"), shape.E, shape.columns)

    def get_instream_width(self, ind: int = 0) -> int:
        # Width 0 tells FINN that an input is embedded, not streamed.
        return 0 if ind else self.buildable_shape().input_width

    def get_outstream_width(self, ind: int = 0) -> int:
        return self.buildable_shape().output_width

    def get_number_output_values(self) -> int:
        return math.prod(self.get_folded_output_shape()[:-1])

    def get_exp_cycles(self) -> int:
        return self.unit_shape().cycles

    def get_op_and_param_counts(self) -> dict[str, int]:
        shape = self.unit_shape()
        nodes = shape.codebooks * (shape.leaves - 1)
        counts = {
            f"op_compare_{shape.input_bits}b": shape.vectors * nodes,
            f"op_add_{shape.table_bits}b": shape.vectors * shape.codebooks * shape.outputs,
            f"param_table_{shape.table_bits}b": shape.table_size_bits // shape.table_bits,
            f"param_split_{shape.input_bits}b": nodes // shape.positions,
        }
        if shape.threshold_steps:
            thresholds = shape.outputs * shape.threshold_steps
            counts[f"param_threshold_{shape.accumulator_bits}b"] = thresholds
        return counts

    def lut_estimation(self, fpgapart: str = "") -> int:
        return estimate_resources(self.buildable_shape()).luts

    def bram_estimation(self, fpgapart: str = "") -> int:
        return estimate_resources(self.buildable_shape()).bram18

    def uram_estimation(self, fpgapart: str = "") -> int:
        return estimate_resources(self.buildable_shape()).uram

    def bram_efficiency_estimation(self, fpgapart: str = "") -> float:
        return self._filled_share(self.bram_estimation() * 18 * 1024)

    def uram_efficiency_estimation(self, fpgapart: str = "") -> float:
        return self._filled_share(self.uram_estimation() * 288 * 1024)

    def _filled_share(self, capacity_bits: int) -> float:
        return self.unit_shape().table_size_bits / capacity_bits if capacity_bits else 1


finn_compat.register_op(finn_compat.OP_DOMAIN, LUTMU)
