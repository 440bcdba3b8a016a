"""Finds what would fail in FINN's later steps before the training, and names the layer."""

import copy
import traceback
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import onnx
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.transformation.infer_datatypes import InferDataTypes

from finn_lutmu import finn_compat
from finn_lutmu.building.build import Build
from finn_lutmu.building.step_lists import (
    step_names,
)
from finn_lutmu.building.trial_build import as_built
from finn_lutmu.fitting.plan import Plan
from finn_lutmu.fitting.replace import replace_unfitted
from finn_lutmu.graph.layers import notes_of, source_name, unit_nodes, write_notes
from finn_lutmu.graph.ops.elementwise import clip_unsigned_thresholds
from finn_lutmu.graph.performance import hardware_ops
from finn_lutmu.util.errors import LutmuError, one_line
from finn_lutmu.util.progress import quiet

_MOST_TRIED_PARAMETERS = 200_000  # a larger layer's files take long to write, and are no different


def _node_at_fault(error: BaseException) -> onnx.NodeProto | None:
    """FINN's errors seldom name the node, but the innermost frames hold it."""
    for frame, _ in reversed(list(traceback.walk_tb(error.__traceback__))):
        names = frame.f_locals
        for value in (
            getattr(names.get("self"), "onnx_node", None),
            names.get("node"),
            names.get("n"),
        ):
            if isinstance(value, onnx.NodeProto):
                return value
    return None


def refusal(error: BaseException, doing: str, nodes: Iterable[onnx.NodeProto] = ()) -> LutmuError:
    """One of FINN's own errors, with the name of the layer that caused it, among `nodes`."""
    subject = "this model"
    if (node := _node_at_fault(error)) is not None:
        origin = notes_of(node).get("origin")
        subject = f"layer {source_name(next((n for n in nodes if n.name == origin), node))}"
    return LutmuError(
        f"FINN cannot {doing} {subject}: {one_line(error)}. Change or replace that layer, and "
        "export the model again. docs/networks.md lists what builds."
    )


def try_code_generation(dataflow: ModelWrapper, scratch: Any) -> None:
    """If the build generates code, do so for each node that is not large."""
    if {"step_hw_codegen", *finn_compat.VENDOR_STEPS}.isdisjoint(step_names(scratch)):
        return
    sizes = {tensor.name: len(tensor.raw_data) // 4 for tensor in dataflow.graph.initializer}
    with finn_compat.build_dir(Path(scratch.output_dir)):
        for op in hardware_ops(dataflow).values():
            if sum(sizes.get(name, 0) for name in op.onnx_node.input) <= _MOST_TRIED_PARAMETERS:
                finn_compat.generate_code(dataflow, op.onnx_node, scratch)


def dry_run(exact: ModelWrapper, plan: Plan, build: Build) -> ModelWrapper:
    """Take unfitted LUT-MUs through the later steps, so that these fail before the training.

    Returns:
        Their partition.
    """
    model = copy.deepcopy(exact)
    with build.trial() as trial, quiet():
        try:
            for layer in plan.replaced:
                replace_unfitted(model, layer)
            model = model.transform(InferDataTypes(), make_deepcopy=False)
            clip_unsigned_thresholds(model)
            model = build.pruned(model)
            for node in unit_nodes(model):  # whether they divide depends on the fit
                write_notes(node, fixed_S=0, fixed_E=0)
            model = as_built(model, build, fitted=False)
            try_code_generation(model, trial.cfg)
        except (LutmuError, OSError, MemoryError):
            raise
        except Exception as error:  # FINN's passes raise whatever they like
            raise refusal(error, "build", exact.graph.node) from error
    return model
