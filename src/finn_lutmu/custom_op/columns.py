"""The op with which the host makes a table's row into the integers of the input port."""

import json
from functools import cached_property
from typing import Any

import numpy as np
import onnx
from qonnx.core.datatype import BaseDataType, DataType
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.base import CustomOp

from finn_lutmu.custom_op_rtl.accelerator.pynq_driver import column_codes
from finn_lutmu.unit.node_format import FORMAT_VERSION, check_version

Column = dict[str, Any]  # bits, and what `column_codes` reads: offset, scale, low, high, missing


def type_of(columns: list[Column]) -> BaseDataType:
    is_signed = any(column["low"] < 0 for column in columns)
    return DataType[f"{'INT' if is_signed else 'UINT'}{max(2, *(c['bits'] for c in columns))}"]


def spare_bits(columns: list[Column]) -> np.ndarray:
    """A tensor has one type, so a narrow column has so many zeros below it."""
    return type_of(columns).bitwidth() - np.array([column["bits"] for column in columns])


def columns_node(columns: list[Column], source: str, result: str) -> onnx.NodeProto:
    attributes = {"format_version": FORMAT_VERSION, "columns": json.dumps(columns)}
    return onnx.helper.make_node("Columns", [source], [result], domain=__name__, **attributes)


class Columns(CustomOp):
    def get_nodeattr_types(self) -> dict[str, tuple]:
        return {"format_version": ("i", True, 0), "columns": ("s", True, "")}

    @cached_property
    def columns(self) -> list[Column]:
        check_version(self)
        return json.loads(self.get_nodeattr("columns"))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return (column_codes(x, self.columns) << spare_bits(self.columns)).astype(np.float32)

    def make_shape_compatible_op(self, model: ModelWrapper) -> onnx.NodeProto:
        return onnx.helper.make_node("Identity", self.onnx_node.input, self.onnx_node.output)

    def infer_node_datatype(self, model: ModelWrapper) -> None:
        model.set_tensor_datatype(self.onnx_node.output[0], type_of(self.columns))

    def execute_node(self, context: dict[str, np.ndarray], graph: Any) -> None:
        context[self.onnx_node.output[0]] = self(context[self.onnx_node.input[0]])

    def verify_node(self) -> list[str]:
        return []


custom_op = {Columns.__name__: Columns}  # where qonnx looks for the ops of this domain
