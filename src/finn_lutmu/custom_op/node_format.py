"""How a unit is stored in an ONNX node. docs/formats.md describes the same for users."""

from collections.abc import Callable
from typing import Any

import numpy as np
from qonnx.core.datatype import DataType
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.custom_op.unit import Activation, Rescale, Unit
from finn_lutmu.errors import LutmuError
from finn_lutmu.maddness.trees import MAX_DEPTH, Trees

FORMAT_VERSION = 1
TABLE, SPLIT_DIMS, SPLIT_VALUES, FINISH = 1, 2, 3, 4  # places among the node's inputs

ATTRIBUTES: dict[str, tuple] = {
    "format_version": ("i", True, 0),
    "MW": ("i", True, 0),
    "MH": ("i", True, 0),
    "codebooks": ("i", True, 0),
    "tree_depth": ("i", True, 0),
    "positions": ("i", False, 1),
    "input_groups": ("i", False, 1),
    "numInputVectors": ("ints", False, [1]),
    "inputDataType": ("s", True, ""),
    "tableDataType": ("s", True, ""),
    "accDataType": ("s", True, ""),
    "outputDataType": ("s", True, ""),
    "numSteps": ("i", False, 0),
    "ActVal": ("i", False, 0),
    "output_shift": ("i", False, 0),
    "S": ("i", False, 1),
    "E": ("i", False, 1),
    "ram_style": ("s", False, "auto", {"auto", "distributed", "block", "ultra"}),
}


def write_unit(model: ModelWrapper, op: Any, unit: Unit) -> None:
    """Store the unit in the op's node and its tensors. Folding is left as it is."""
    node, finish = op.onnx_node, unit.finish
    codebooks, _, outputs = unit.table.shape
    table_type = DataType[f"UINT{unit.table_bits}"]
    attributes = {
        "format_version": FORMAT_VERSION,
        "MW": unit.inputs,
        "MH": outputs,
        "codebooks": codebooks,
        "tree_depth": unit.trees.depth,
        "positions": unit.positions,
        "input_groups": unit.input_groups,
        "inputDataType": unit.input_type.name,
        "tableDataType": table_type.name,
        "accDataType": unit.accumulator_type.name,
        "outputDataType": unit.output_type.name,
    }
    if isinstance(finish, Activation):
        attributes.update(numSteps=finish.thresholds.shape[1], ActVal=finish.bias)
        last = finish.thresholds, DataType["FLOAT32"]
    else:
        attributes.update(numSteps=0, output_shift=finish.shift)
        last = finish.offsets, DataType["INT32"]
    for name, value in attributes.items():
        op.set_nodeattr(name, value)
    tensors = [
        (unit.table, table_type),
        (unit.trees.split_dims, DataType["UINT32"]),
        (unit.trees.split_values, DataType["INT32"]),
        last,
    ]
    for name, (values, datatype) in zip(node.input[TABLE:], tensors, strict=True):
        model.set_initializer(name, values.astype(np.float32))
        model.set_tensor_datatype(name, datatype)
    model.set_tensor_datatype(node.output[0], unit.output_type)


def check_version(op: Any) -> None:
    version = op.get_nodeattr("format_version")
    if version != FORMAT_VERSION:
        raise LutmuError(
            f"node {op.onnx_node.name} has LUTMU format version {version}, and this finn-lutmu "
            f"reads version {FORMAT_VERSION}. Upgrade finn-lutmu."
        )


def read_unit(op: Any, tensor: Callable[[str], np.ndarray | None]) -> Unit:
    """Load and check a unit, given a look-up of tensors by name."""
    node, attribute = op.onnx_node, op.get_nodeattr

    def require(holds: object, fault: str) -> None:
        if not holds:
            raise LutmuError(f"node {node.name} is damaged: {fault}. Build the model again.")

    def load(place: int, what: str, shape: tuple[int, ...]) -> np.ndarray:
        values = np.asarray(tensor(node.input[place]), np.float32)
        require(values.shape == shape, f"its {what} has shape {values.shape}, not {shape}")
        require(not np.isnan(values).any(), f"its {what} holds NaN")
        return values

    def load_integers(place: int, what: str, shape: tuple[int, ...], span: range) -> np.ndarray:
        values = load(place, what, shape)
        inside = span.start <= values.min() and values.max() < span.stop
        require(inside, f"its {what} goes outside {span.start} to {span.stop - 1}")
        integers = values.astype(np.int32)
        require((integers == values).all(), f"its {what} holds fractions")
        return integers

    present = {entry.name for entry in node.attribute}
    require("format_version" in present, "it has no format_version")
    check_version(op)
    missing = [name for name, entry in ATTRIBUTES.items() if entry[1] and name not in present]
    require(not missing, f"it lacks the attributes {', '.join(missing)}")
    require(len(node.input) == FINISH + 1, f"it has {len(node.input)} inputs, not {FINISH + 1}")
    inputs, outputs, codebooks, depth, positions, steps, shift = map(
        attribute, ("MW", "MH", "codebooks", "tree_depth", "positions", "numSteps", "output_shift")
    )
    require(1 <= depth <= MAX_DEPTH, f"tree_depth is {depth}, not 1 to {MAX_DEPTH}")
    require(0 <= shift < 32, f"output_shift is {shift}, not 0 to 31")
    require(min(inputs, outputs, codebooks, positions) >= 1, "a size is below 1")
    require(inputs % positions == codebooks % positions == 0, "positions does not divide its sizes")
    try:
        input_type, table_type, output_type = (
            DataType[attribute(f"{role}DataType")] for role in ("input", "table", "output")
        )
    except (KeyError, ValueError) as error:
        raise LutmuError(f"node {node.name} has an unknown datatype: {error}") from None
    bits, trees, any_integer = table_type.bitwidth(), codebooks // positions, range(-(2**30), 2**30)
    require(2 <= bits <= 16, f"its table has {bits} bits, not 2 to 16")

    table = load_integers(TABLE, "table", (codebooks, 2**depth, outputs), range(2**bits))
    dims = load_integers(SPLIT_DIMS, "split_dims", (trees, depth), range(inputs // positions))
    values = load_integers(SPLIT_VALUES, "split_values", (trees, 2**depth - 1), any_integer)
    finish: Activation | Rescale
    if steps:
        thresholds = load(FINISH, "thresholds", (outputs, steps))
        finish = Activation(thresholds, attribute("ActVal"), output_type)
    else:
        finish = Rescale(shift, load_integers(FINISH, "offsets", (outputs,), any_integer))
    unit = Unit(inputs, input_type, Trees(dims, values), table, bits, finish)
    require(attribute("input_groups") in (1, unit.input_groups), "input_groups belies split_dims")
    return unit
