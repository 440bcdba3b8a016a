"""How a unit is stored in an ONNX node. docs/formats.md describes the same for users."""

from collections.abc import Callable
from typing import Any

import numpy as np
from qonnx.core.datatype import BaseDataType, DataType
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.finn_compat import forget_generated_code
from finn_lutmu.maddness.trees import MAX_DEPTH, Trees
from finn_lutmu.unit.definition import Activation, Encoder, Rescale, Unit
from finn_lutmu.unit.layout import comparison_bits
from finn_lutmu.util.errors import LutmuError

FORMAT_VERSION = 2  # version 1 has only dense tables of 2 bits or more, and no window positions
TABLE, SPLIT_DIMS, SPLIT_VALUES, FINISH = 1, 2, 3, 4  # places among the node's inputs

ENCODER_ATTRIBUTES: dict[str, tuple] = {
    "format_version": ("i", True, 0),
    "MW": ("i", True, 0),
    "MH": ("i", True, 0),
    "codebooks": ("i", True, 0),
    "tree_depth": ("i", True, 0),
    "input_groups": ("i", False, 1),
    "values_by_level": ("i", False, 0),
    "numInputVectors": ("ints", False, [1]),
    "inputDataType": ("s", True, ""),
    "outputDataType": ("s", True, ""),
    "S": ("i", False, 1),
    "datapath": ("s", False, "auto", {"auto", "portable", "amd"}),
    "family": ("s", False, ""),  # of the part, and the clock's period: they place the registers
    "clock_ns": ("f", False, 0.0),
    "comparison_bits": ("ints", False, []),  # for the cost model alone
}
ATTRIBUTES: dict[str, tuple] = {
    **ENCODER_ATTRIBUTES,
    "positions": ("i", False, 1),
    "window_positions": ("i", False, 0),
    "tableDataType": ("s", True, ""),
    # An attribute, as FINN asks a node for its cost without giving it the model's tensors.
    "entry_bits": ("t", False, np.zeros(0, np.uint8)),
    "accDataType": ("s", True, ""),
    "numSteps": ("i", False, 0),
    "ActVal": ("i", False, 0),
    "output_depth": ("i", False, 1),
    "output_shift": ("i", False, 0),
    "E": ("i", False, 1),
    "ram_style": ("s", False, "auto", {"auto", "distributed", "block"}),
}

_ANY_INTEGER = range(-(2**30), 2**30)
_Tensor = tuple[np.ndarray, BaseDataType]
TensorLookup = Callable[[str], np.ndarray | None]


def _tree_tensors(trees: Trees) -> list[_Tensor]:
    return [(trees.split_dims, DataType["UINT32"]), (trees.split_values, DataType["INT32"])]


def _write(
    model: ModelWrapper, op: Any, encoder: Encoder, tensors: list[_Tensor], **attributes: Any
) -> None:
    attributes.update(
        format_version=FORMAT_VERSION,
        MW=encoder.inputs,
        codebooks=len(encoder.input_dims),
        tree_depth=encoder.trees.depth,
        input_groups=encoder.input_groups,
        values_by_level=int(encoder.trees.has_level_values),
        inputDataType=encoder.input_type.name,
        comparison_bits=list(comparison_bits(encoder)) or [0],
    )
    forget_generated_code(op.onnx_node)
    for name, value in attributes.items():
        op.set_nodeattr(name, value)
    for name, (values, datatype) in zip(op.onnx_node.input[1:], tensors, strict=True):
        model.set_initializer(name, values.astype(np.float32))
        model.set_tensor_datatype(name, datatype)
    model.set_tensor_datatype(op.onnx_node.output[0], DataType[attributes["outputDataType"]])


def write_encoder(model: ModelWrapper, op: Any, encoder: Encoder) -> None:
    bits = encoder.trees.split_dims.size
    _write(model, op, encoder, _tree_tensors(encoder.trees), MH=bits, outputDataType="BINARY")


def write_unit(model: ModelWrapper, op: Any, unit: Unit) -> None:
    """Store the unit in the op's node and its tensors. Folding is left as it is."""
    finish, table_type = unit.finish, DataType[f"UINT{unit.table_bits}"]
    attributes = {
        "MH": unit.table.shape[2],
        "positions": unit.positions,
        "window_positions": unit.window_positions,
        "tableDataType": table_type.name,
        "accDataType": unit.accumulator_type.name,
        "outputDataType": unit.output_type.name,
    }
    if isinstance(finish, Activation):
        steps = finish.thresholds.shape[1]
        attributes.update(numSteps=steps, ActVal=finish.bias, output_depth=finish.depth)
        last = finish.thresholds, DataType["FLOAT32"]
    else:
        attributes.update(numSteps=0, output_shift=finish.shift)
        last = finish.offsets, DataType["INT32"]
    tensors = [(unit.table, table_type), *_tree_tensors(unit.trees), last]
    _write(model, op, unit, tensors, **attributes)
    write_entry_bits(op, unit.entry_bits)


def write_entry_bits(op: Any, entry_bits: np.ndarray | None) -> None:
    stored = op.onnx_node.attribute
    for old in [entry for entry in stored if entry.name == "entry_bits"]:
        stored.remove(old)
    if entry_bits is not None:
        op.set_nodeattr("entry_bits", np.ascontiguousarray(entry_bits, np.uint8))


def read_entry_bits(op: Any) -> np.ndarray | None:
    """(codebooks, outputs), or None for a dense table."""
    entry_bits = op.get_nodeattr("entry_bits")
    return entry_bits.astype(np.int64) if entry_bits.size else None


def check_version(op: Any) -> None:
    version = op.get_nodeattr("format_version")
    if not 1 <= version <= FORMAT_VERSION:
        raise LutmuError(
            f"node {op.onnx_node.name} has LUTMU format version {version}, and this finn-lutmu "
            f"reads versions 1 to {FORMAT_VERSION}. Upgrade finn-lutmu."
        )


class _Reader:
    """Loads the parts of a node, and checks each."""

    def __init__(self, op: Any, tensor: TensorLookup) -> None:
        self._node, self._attribute, self._tensor = op.onnx_node, op.get_nodeattr, tensor
        present = {entry.name for entry in self._node.attribute}
        self.require("format_version" in present, "it has no format_version")
        check_version(op)
        missing = [key for key, entry in op.ATTRIBUTES.items() if entry[1] and key not in present]
        self.require(not missing, f"it lacks the attributes {', '.join(missing)}")
        count, wanted = len(self._node.input), len(op.INPUTS)
        self.require(count == wanted, f"it has {count} inputs, not {wanted}")
        self.require(min(map(self._attribute, ("MW", "MH", "codebooks"))) >= 1, "a size is below 1")

    def require(self, holds: object, fault: str) -> None:
        if not holds:
            raise LutmuError(f"node {self._node.name} is damaged: {fault}. Build the model again.")

    def datatype(self, role: str) -> BaseDataType:
        try:
            return DataType[self._attribute(f"{role}DataType")]
        except (KeyError, ValueError) as error:
            raise LutmuError(f"node {self._node.name} has an unknown datatype: {error}") from None

    def reals(self, place: int, what: str, shape: tuple[int, ...]) -> np.ndarray:
        values = np.asarray(self._tensor(self._node.input[place]), np.float32)
        self.require(values.shape == shape, f"its {what} has shape {values.shape}, not {shape}")
        self.require(not np.isnan(values).any(), f"its {what} holds NaN")
        return values

    def integers(self, place: int, what: str, shape: tuple[int, ...], span: range) -> np.ndarray:
        values = self.reals(place, what, shape)
        inside = span.start <= values.min() and values.max() < span.stop
        self.require(inside, f"its {what} goes outside {span.start} to {span.stop - 1}")
        integers = values.astype(np.int32)
        self.require((integers == values).all(), f"its {what} holds fractions")
        return integers

    def trees(self, place: int, positions: int) -> Trees:
        inputs, codebooks, depth = map(self._attribute, ("MW", "codebooks", "tree_depth"))
        self.require(1 <= depth <= MAX_DEPTH, f"tree_depth is {depth}, not 1 to {MAX_DEPTH}")
        divides = positions >= 1 and inputs % positions == codebooks % positions == 0
        self.require(divides, "positions does not divide its sizes")
        count = codebooks // positions
        return Trees(
            self.integers(place, "split_dims", (count, depth), range(inputs // positions)),
            self.integers(place + 1, "split_values", (count, 2**depth - 1), _ANY_INTEGER),
        )

    def finish(self) -> Activation | Rescale:
        outputs, steps, bias, depth, shift = map(
            self._attribute, ("MH", "numSteps", "ActVal", "output_depth", "output_shift")
        )
        output_type = self.datatype("output")
        self.require(0 <= shift < 32, f"output_shift is {shift}, not 0 to 31")
        if depth != 1:
            whole = 1 < depth <= MAX_DEPTH and outputs % depth == 0 and steps == 2 ** (depth - 1)
            self.require(
                whole and output_type.name == "BINARY",
                "output_depth does not match MH, numSteps and the output type",
            )
        if not steps:
            return Rescale(shift, self.integers(FINISH, "offsets", (outputs,), _ANY_INTEGER))
        thresholds = self.reals(FINISH, "thresholds", (outputs, steps))
        return Activation(thresholds, bias, output_type, depth)

    def check_groups(self, encoder: Encoder) -> None:
        groups = self._attribute("input_groups")
        self.require(groups in (1, encoder.input_groups), "input_groups does not match split_dims")
        by_level = self._attribute("values_by_level")
        self.require(
            by_level in (0, encoder.trees.has_level_values),
            "values_by_level does not match split_values",
        )


def read_encoder(op: Any, tensor: TensorLookup) -> Encoder:
    reader = _Reader(op, tensor)
    encoder = Encoder(op.get_nodeattr("MW"), reader.datatype("input"), reader.trees(1, 1))
    reader.require(
        op.get_nodeattr("MH") == encoder.trees.split_dims.size,
        "MH does not match the number of trees times their depth",
    )
    reader.require(encoder.input_type.bitwidth() > 1, "its inputs are single bits already")
    reader.check_groups(encoder)
    return encoder


def read_unit(op: Any, tensor: TensorLookup) -> Unit:
    """Load and check a unit, given a look-up of tensors by name."""
    reader, attribute = _Reader(op, tensor), op.get_nodeattr
    trees = reader.trees(SPLIT_DIMS, attribute("positions"))
    bits = reader.datatype("table").bitwidth()
    reader.require(1 <= bits <= 16, f"its table has {bits} bits, not 1 to 16")
    shape = attribute("codebooks"), 2**trees.depth, attribute("MH")
    table = reader.integers(TABLE, "table", shape, range(2**bits))
    if (entry_bits := read_entry_bits(op)) is not None:
        wanted = shape[0], shape[2]
        reader.require(entry_bits.shape == wanted, f"its entry_bits are not of shape {wanted}")
        reader.require(entry_bits.max() <= bits, "its entry_bits exceed tableDataType")
        fits = (table.max(axis=1) >> entry_bits == 0).all()
        reader.require(fits, "its table has entries wider than entry_bits allows")
    inputs, pixels = attribute("MW"), attribute("window_positions")
    fits = pixels == 0 or (pixels > 0 and inputs % pixels == 0)
    reader.require(fits, "window_positions does not divide MW")
    input_type, finish = reader.datatype("input"), reader.finish()
    unit = Unit(inputs, input_type, trees, table, bits, finish, entry_bits, pixels)
    reader.check_groups(unit)
    return unit
