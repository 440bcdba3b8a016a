"""Which layers are replaced, with which settings, and why the others are not."""

from dataclasses import dataclass

import numpy as np
import onnx
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.config import LayerConfig, LutmuConfig, backend_of, filled_in, options_of_layer
from finn_lutmu.finn_compat import OP_DOMAIN
from finn_lutmu.graph.layers import display_name, matrix_layers, write_notes
from finn_lutmu.graph.ops import class_of, describe, is_a
from finn_lutmu.graph.ops.matrix import ExactLayer, LookupLayer
from finn_lutmu.graph.ops.spatial import DepthwiseLayer
from finn_lutmu.maddness.regression import MAX_TABLE_ROWS
from finn_lutmu.maddness.trees import blocks_by_count, blocks_of_length
from finn_lutmu.unit.shape import division_problem
from finn_lutmu.util.errors import LutmuError, suggest

MAX_TABLE_ENTRIES = 2**27
_MAX_EXACT_INTEGER = 2**24  # FINN keeps integers in float32


@dataclass(frozen=True)
class LayerPlan:
    name: str
    positions: int  # window positions whose trees read the same channels
    own_values: bool  # each position has split values of its own
    blocks: list[np.ndarray]  # the inputs, within a position, of each tree
    depth: int
    table_bits: int
    options: LayerConfig  # as the user has them, so with `auto` for what is not pinned
    backend: str

    @property
    def codebooks(self) -> int:
        return self.positions * len(self.blocks)


@dataclass(frozen=True)
class Plan:
    replaced: list[LayerPlan]  # in graph order
    skipped: dict[str, str]  # layer -> reason


def _obstacle(model: ModelWrapper, node: onnx.NodeProto) -> str | None:
    """Why this layer cannot be replaced, whatever the options say."""
    op = describe(model, node)
    if class_of(node) is LookupLayer:
        return "it is a LUT-MU already"
    if is_a(node, DepthwiseLayer):
        return "it is depthwise: each output reads one channel, so there are no rows to add"
    if not isinstance(op, ExactLayer):
        return f"FINN left it a {node.op_type}; its inputs and weights must be quantised integers"
    if node.domain != OP_DOMAIN:
        return "it is already specialised; substitute before step_specialize_layers"
    if len(op.inputs) > 1 or op.attribute("mem_mode") in ("external", "external_mem", "dynamic"):
        return "its weights arrive at run time"
    if op.attribute("runtime_writeable_weights"):
        return "its weights can be rewritten at run time"
    if not op.input_type.is_integer():
        return f"its inputs are {op.input_type.name}, not integers"
    return None


def _choice_against(name: str, names: list[str], config: LutmuConfig) -> str | None:
    if config.exact:
        return "the build is exact"
    if name in config.overrides and config.overrides[name].keep_exact:
        return "keep_exact is set"
    if config.layers == "none":
        return "layers is 'none'"
    if filled_in(config).layers == "inner" and name in (names[0], names[-1]):
        place = "first" if name == names[0] else "last"
        return f"the {place} layer stays exact unless layers is 'all'"
    if isinstance(config.layers, tuple) and name not in config.layers:
        return "it is not named in layers"
    return None


def _has_own_values(op: ExactLayer, options: LayerConfig) -> bool:
    if op.input_type.bitwidth() == 1:  # there is only one place to split
        return False
    return options.split_values != "shared"


def _plan_layer(op: ExactLayer, config: LutmuConfig) -> LayerPlan:
    name, inputs = display_name(op.node), op.attribute("MW")
    options = filled_in(pins := options_of_layer(config, name))
    length, depth, bits = options.codebook_length, options.tree_depth, options.table_bits
    assert isinstance(depth, int) and isinstance(bits, int)
    positions = op.window_positions
    channels = inputs // positions
    if positions > 1 and config.convolution == "im2col":
        positions, blocks = 1, [np.arange(first, inputs, channels) for first in range(channels)]
    elif isinstance(length, int):
        blocks = blocks_of_length(channels, length)
    elif options.codebooks and options.codebooks <= inputs and options.codebooks % positions == 0:
        blocks = blocks_by_count(channels, options.codebooks // positions)
    else:
        multiple = f", and a multiple of its {positions} window positions" if positions > 1 else ""
        raise LutmuError(
            f"layer {name}: codebooks = {options.codebooks} must be at most its {inputs} "
            f"inputs{multiple}."
        )
    own_values = positions > 1 and _has_own_values(op, options)
    return LayerPlan(name, positions, own_values, blocks, depth, bits, pins, backend_of(config))


def _size_problem(plan: LayerPlan, outputs: int) -> str | None:
    rows = plan.codebooks * 2**plan.depth
    smaller = "Use longer codebooks or shallower trees."
    if rows > MAX_TABLE_ROWS:
        return f"its table has {rows} rows, and the limit is {MAX_TABLE_ROWS}. {smaller}"
    if rows * outputs > MAX_TABLE_ENTRIES:
        return f"its table has {rows * outputs} entries, of at most {MAX_TABLE_ENTRIES}. {smaller}"
    if plan.codebooks * 2**plan.table_bits > _MAX_EXACT_INTEGER:
        return "its sums would not be exact in FINN's float32 tensors. Lower table_bits."
    return None


def plan_layers(model: ModelWrapper, config: LutmuConfig, optional: bool = False) -> Plan:
    """With `optional`, a layer that is too large stays exact unless it is named, and all may."""
    nodes = matrix_layers(model)
    names = [display_name(node) for node in nodes]
    if not (optional or any(is_a(node, ExactLayer) for node in nodes)):
        raise LutmuError(
            "the model has no MVAU to replace. It needs quantised matrix layers, and the LUT-MU "
            "steps must come after step_convert_to_hw."
        )
    named = config.layers if isinstance(config.layers, tuple) else ()
    for name in (*named, *config.overrides):
        if name not in names:
            raise LutmuError(f"the model has no layer named '{name}'. {suggest(name, names)}")

    plan = Plan([], {})
    for name, node in zip(names, nodes, strict=True):
        obstacle = _obstacle(model, node)
        if obstacle and name in named:
            raise LutmuError(f"layer {name} cannot be replaced: {obstacle}. Take it out of layers.")
        if reason := obstacle or _choice_against(name, names, config):
            plan.skipped[name] = reason
            continue
        op = ExactLayer(model, node)
        layer = _plan_layer(op, config)
        too_large = _size_problem(layer, op.attribute("MH"))
        if too_large and optional and name not in (*named, *config.overrides):
            plan.skipped[name] = too_large
            continue
        uneven = division_problem("S", layer.options.S or 1, layer.codebooks, "codebooks")
        if too_large or uneven:
            raise LutmuError(f"layer {name}: {too_large or uneven}")
        plan.replaced.append(layer)
    if not (plan.replaced or config.exact or config.layers == "none" or optional):
        reasons = "; ".join(f"{name}: {reason}" for name, reason in plan.skipped.items())
        raise LutmuError(f"no layer would be replaced ({reasons}). Change the option 'layers'.")
    return plan


def note_layers(model: ModelWrapper, plan: Plan) -> None:
    """Write each layer's name, width and fate on its node, for the report."""
    for node in matrix_layers(model):
        # onnxruntime refuses attributes that it does not know, so only FINN's nodes get notes.
        if node.domain and class_of(node) is not LookupLayer:
            name, outputs = display_name(node), model.get_tensor_shape(node.output[0])[-1]
            write_notes(node, layer=name, outputs=outputs, reason=plan.skipped.get(name, ""))
