"""`lutmu verify`: holds a build's hardware sources against the model's Python execution."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu.build_folder import BuildFolder
from finn_lutmu.custom_op.source_files import checked_name
from finn_lutmu.data.numpy_files import read_numpy_file
from finn_lutmu.errors import LutmuError, suggest
from finn_lutmu.finn_compat import OP_DOMAIN
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.files import load_model
from finn_lutmu.graph.layers import display_name, lookup_nodes, read_note
from finn_lutmu.hardware import cpp_simulation
from finn_lutmu.hardware.tools import ToolFailure


@dataclass(frozen=True)
class Verdict:
    subject: str
    passed: bool
    detail: str


def built_op(node: onnx.NodeProto) -> Any:
    """The op of the back end, and with the name, that the build gave this unit."""
    built = onnx.NodeProto()
    built.CopyFrom(node)
    built.name = checked_name(read_note(node, "module", ""), "module")
    built.op_type = read_note(node, "module_type")
    built.domain = f"{OP_DOMAIN}.{built.op_type.rpartition('_')[2]}"
    return getCustomOp(built)


def open_build(root: Path, layers: list[str]) -> tuple[ModelWrapper, list[onnx.NodeProto]]:
    """A finished build's model, and those of its units that are named, or else all."""
    folder = BuildFolder(root)
    if not folder.model.is_file():
        raise LutmuError(f"{root} has no {folder.model.name}. Give the folder of a finished build.")
    model = load_model(folder.model)
    nodes = {display_name(node): node for node in lookup_nodes(model)}
    for name in layers:
        if name not in nodes:
            raise LutmuError(f"{root} has no LUT-MU named '{name}'. {suggest(name, nodes)}")
    if not nodes:
        raise LutmuError(f"{folder.model} has no LUT-MU. Give the folder of a finished build.")
    for name, node in nodes.items():
        if (
            not read_note(node, "module")
            or not (folder.hardware / built_op(node).onnx_node.name).is_dir()
        ):
            raise LutmuError(
                f"{folder.hardware} has no sources for {name}. Build again, with step_hw_codegen "
                "before step_lutmu_report."
            )
    return model, [node for name, node in nodes.items() if name in layers or not layers]


def _mismatch(expected: np.ndarray, actual: np.ndarray) -> str | None:
    wrong = np.argwhere(expected != actual)
    if not len(wrong):
        return None
    first = tuple(wrong[0])
    return (
        f"{len(wrong)} of {expected.size} outputs differ; the first is output {first[-1]} of "
        f"sample {first[0]}, {actual[first]:g} where Python has {expected[first]:g}"
    )


def _stale_parameters(op: Any, model: ModelWrapper, project: Path) -> str | None:
    """Samples miss a wrong entry in a leaf that they never reach; comparing the files does not."""
    for name, text in op.parameter_files(model).items():
        if not (project / name).is_file() or (project / name).read_text(errors="replace") != text:
            return f"{project / name} does not hold the model's parameters"
    return None


def _verify_unit(
    graph: BatchGraph, node: onnx.NodeProto, samples: np.ndarray, root: Path
) -> Verdict:
    op = built_op(node)
    name = op.onnx_node.name
    project = BuildFolder(root).hardware / name
    x = graph(samples, node.input[0]).reshape(len(samples), *op.get_normal_input_shape())
    expected = op.read_unit(graph.model)(x)
    try:
        with tempfile.TemporaryDirectory() as scratch:
            actual = op.simulate(cpp_simulation.compile_project(project, name, Path(scratch)), x)
        fault = _mismatch(expected, actual) or _stale_parameters(op, graph.model, project)
    except ToolFailure as failure:
        fault = str(failure)
    success = f"C++ (g++) equals Python on {len(samples)} samples"
    return Verdict(f"{display_name(node)} as {name}", not fault, fault or success)


def verify_build(root: Path, layers: list[str]) -> Iterator[Verdict]:
    model, nodes = open_build(root, layers)
    stored = read_numpy_file(BuildFolder(root).samples).train
    assert stored is not None, "a .npy is read as a training split"
    graph = BatchGraph(model)
    for node in nodes:
        yield _verify_unit(graph, node, stored.x, root)
