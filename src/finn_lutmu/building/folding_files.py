"""S and E in FINN's folding files, which FINN itself neither checks nor writes."""

import json
from pathlib import Path
from typing import Any

import onnx
from finn.transformation.general import ApplyConfig
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu.estimate.folding import forget_own_folding
from finn_lutmu.graph.layers import unit_nodes, write_notes
from finn_lutmu.graph.ops import is_a
from finn_lutmu.graph.ops.matrix import ExactLayer
from finn_lutmu.graph.performance import hardware_ops
from finn_lutmu.graph.rewriter import attribute_of
from finn_lutmu.util.atomic import write_json
from finn_lutmu.util.errors import LutmuError, suggest

Entries = dict[str, Any]  # as in FINN's files: a node's name -> its attributes
_FOLDING_ATTRIBUTES = (
    *("S", "E", "PE", "SIMD", "parallel_window", "ram_style", "ram_style_thresholds", "resType"),
    *("mem_mode", "runtime_writeable_weights", "depth_trigger_uram", "depth_trigger_bram"),
)


def read_entries(path: Path) -> Entries:
    try:
        folding = json.loads(path.read_text())
    except OSError as error:
        raise LutmuError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    except ValueError as error:
        raise LutmuError(f"{path} is not plain UTF-8 JSON, as FINN needs: {error}") from None
    # FINN passes over a key that names no node, so files have comments such as "_note": "text".
    if isinstance(folding, dict):
        folding = {k: v for k, v in folding.items() if isinstance(v, dict) or k[-1:].isdigit()}
    if not isinstance(folding, dict) or not all(isinstance(v, dict) for v in folding.values()):
        raise LutmuError(f"{path} should map node names to their attributes.")
    return folding


def check_attributes(node: onnx.NodeProto, name: str, entry: Entries, path: Path) -> None:
    known = getCustomOp(node).get_nodeattr_types()
    for key, value in entry.items():
        if key not in known:
            choices = [choice for choice in _FOLDING_ATTRIBUTES if choice in known]
            raise LutmuError(f"{path}: {name} has no attribute '{key}'. {suggest(key, choices)}")
        if key in ("S", "E", "PE", "SIMD") and (type(value) is not int or value < 1):
            raise LutmuError(f"{path}: {name} has {key} = {value!r}. Give a positive integer.")


def fix_folding(model: ModelWrapper, folding: Entries) -> None:
    """Mark the file's S and E as chosen, so that folding works out only what is left."""
    for node in unit_nodes(model):
        chosen = folding.get(node.name, {})
        write_notes(node, **{f"fixed_{key}": chosen[key] for key in ("S", "E") if key in chosen})


def apply_folding(model: ModelWrapper, folding: Entries, path: Path) -> ModelWrapper:
    for node in model.graph.node:
        chosen = {key: folding.get(node.name, {}).get(key) for key in ("SIMD", "PE")}
        if any(chosen.values()):
            write_notes(node, fixed_folding=1)
        if is_a(node, ExactLayer) and any(
            value not in (None, attribute_of(node, key)) for key, value in chosen.items()
        ):
            forget_own_folding(node)
    try:
        model = model.transform(ApplyConfig(folding))
        for node in unit_nodes(model):
            if folding.get(node.name, {}).keys() >= {*getCustomOp(node).FOLDING}:
                getCustomOp(node).buildable_shape()
    except (LutmuError, ValueError, TypeError, AssertionError, AttributeError) as error:
        raise LutmuError(f"{path}: {error}") from None
    for name, op in hardware_ops(model).items():
        if name not in folding or name.startswith("LUTMU"):
            continue
        try:
            op.get_folded_input_shape(), op.get_folded_output_shape()
            pe = op.get_nodeattr("PE") if "PE" in op.get_nodeattr_types() else 1
            fits = op.get_normal_output_shape()[-1] % pe == 0 or name.startswith("LabelSelect")
        except Exception:  # each of FINN's ops refuses in its own way
            fits = False
        if not fits:
            raise LutmuError(
                f"{path}: the folding of {name} does not divide its "
                f"{op.get_normal_input_shape()[-1]} inputs and {op.get_normal_output_shape()[-1]} "
                "outputs. Give divisors, as a build's report/auto_folding_config.json does."
            )
    return model


def write_folding(model: ModelWrapper, path: Path) -> None:
    folding: dict[str, Any] = {"Defaults": {}}
    for name, op in hardware_ops(model).items():
        keys = [key for key in _FOLDING_ATTRIBUTES if key in op.get_nodeattr_types()]
        folding[name] = {key: op.get_nodeattr(key) for key in keys}
    write_json(path, folding)


def complete_folding_files(model: ModelWrapper, folder: Path) -> None:
    """Add S and E to the folding files that FINN wrote in a build's folder."""
    for name in ("applied_folding_config.json", "final_hw_config.json", "auto_folding_config.json"):
        for path in filter(Path.is_file, (folder / name, folder / "report" / name)):
            folding = json.loads(path.read_text())
            for node in unit_nodes(model):
                op = getCustomOp(node)
                values = {key: op.get_nodeattr(key) for key in op.FOLDING}
                folding.setdefault(node.name, {}).update(values)
            write_json(path, folding)
