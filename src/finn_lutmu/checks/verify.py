"""`lutmu verify`: holds a build's hardware sources against the model's Python execution."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu.data.numpy_files import read_numpy_file
from finn_lutmu.eda import chain, cpp_simulation, verilator
from finn_lutmu.eda.rtl_simulation import Measurement, cycles_per_vector, measure
from finn_lutmu.eda.tools import ToolFailure
from finn_lutmu.finn_compat import OP_DOMAIN
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.layers import ENCODER_SUFFIX, display_name, read_note, unit_nodes
from finn_lutmu.graph.model_files import load_model
from finn_lutmu.unit.source_files import checked_name
from finn_lutmu.util.build_folder import BuildFolder
from finn_lutmu.util.errors import LutmuError, suggest

_RTL_CYCLES, _FEWEST_VECTORS = 20_000, 8  # how long an RTL simulation runs at full rate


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


def is_rtl(op: Any) -> bool:
    return op.onnx_node.op_type.endswith("_rtl")


def open_build(root: Path, layers: list[str]) -> tuple[ModelWrapper, list[onnx.NodeProto]]:
    """A finished build's model, and those of its units that are named, or else all."""
    folder = BuildFolder(root)
    if not folder.model.is_file():
        raise LutmuError(f"{root} has no {folder.model.name}. Give the folder of a finished build.")
    model = load_model(folder.model)
    nodes = {display_name(node): node for node in unit_nodes(model)}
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
    chosen = {*layers, *(name + ENCODER_SUFFIX for name in layers)} or nodes
    return model, [node for name, node in nodes.items() if name in chosen]


def _require_equal(expected: np.ndarray, actual: np.ndarray, when: str = "") -> None:
    wrong = np.argwhere(expected != actual)
    if len(wrong):
        first = tuple(wrong[0])
        raise ToolFailure(
            f"{when}{len(wrong)} of {expected.size} outputs differ; the first is output "
            f"{first[-1]} of sample {first[0]}, {actual[first]:g} where Python has "
            f"{expected[first]:g}"
        )


def _chains(ops: list[Any]) -> list[list[Any]]:
    """The runs of two or more RTL units in which each feeds its vectors straight to the next."""
    runs: dict[tuple, list[Any]] = {}
    for op in filter(is_rtl, ops):
        before = runs.pop((op.onnx_node.input[0], op.get_normal_input_shape()), [])
        runs[op.onnx_node.output[0], op.get_normal_output_shape()] = [*before, op]
    return [run for run in runs.values() if len(run) > 1]


@dataclass(frozen=True)
class _Checks:
    """Each check returns what it found, or raises ToolFailure."""

    graph: BatchGraph
    samples: np.ndarray
    folder: BuildFolder

    def _project(self, op: Any) -> Path:
        return self.folder.hardware / op.onnx_node.name

    def _in_python(self, ops: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        """What goes into the first op and comes out of the last, for each sample."""
        x, y = (
            self.graph(self.samples, t)
            for t in (ops[0].onnx_node.input[0], ops[-1].onnx_node.output[0])
        )
        return (
            x.reshape(len(x), *ops[0].get_normal_input_shape()),
            y.reshape(len(y), *ops[-1].get_normal_output_shape()),
        )

    def _measure(self, project: Path, top: str, ops: list[Any]) -> Measurement:
        x, y = (values.reshape(-1, values.shape[-1]) for values in self._in_python(ops))
        count = max(_FEWEST_VECTORS, _RTL_CYCLES // max(map(cycles_per_vector, ops)))
        chosen = np.sort(np.random.default_rng(0).permutation(len(x))[:count])
        measured = measure(project, top, ops, x[chosen])
        _require_equal(y[chosen], measured.steady)
        _require_equal(y[chosen], measured.stalled, "with stalls and a reset, ")
        return measured

    def _cpp(self, op: Any) -> str:
        x, y = self._in_python([op])
        with tempfile.TemporaryDirectory() as scratch:
            program = cpp_simulation.compile_project(
                self._project(op), op.onnx_node.name, Path(scratch)
            )
            _require_equal(y, op.simulate(program, x))
        return f"C++ (g++) equals Python on {len(x)} samples"

    def _rtl(self, op: Any) -> str:
        verilator.lint(self._project(op), op.onnx_node.name)
        measured = self._measure(self._project(op), op.onnx_node.name, [op])
        promised = cycles_per_vector(op)
        if late := set(measured.intervals.tolist()) - {promised}:
            raise ToolFailure(f"a vector took {max(late)} cycles, and its folding says {promised}")
        return _describe(measured)

    def unit(self, op: Any) -> str:
        found = self._rtl(op) if is_rtl(op) else self._cpp(op)
        # Samples miss a wrong entry in a leaf that they never reach; comparing the files does not.
        for name, text in op.parameter_files(self.graph.model).items():
            file = self._project(op) / name
            if not file.is_file() or file.read_text(errors="replace") != text:
                raise ToolFailure(f"{file} does not hold the model's parameters")
        return found

    def chained(self, ops: list[Any]) -> str:
        with tempfile.TemporaryDirectory() as scratch:
            chain.write_chain(ops, [self._project(op) for op in ops], Path(scratch))
            return _describe(self._measure(Path(scratch), chain.TOP, ops))


def _describe(measured: Measurement) -> str:
    settled = measured.intervals[len(measured.intervals) // 2 :]  # a chain first fills up
    return (
        f"RTL (Verilator) equals Python on {len(measured.steady):,} vectors, also with stalls "
        f"and a reset; II {round(settled.mean(), 1):g}, latency {measured.latency} cycles"
    )


def _verdict(subject: str, check: Callable[[], str]) -> Verdict:
    try:
        return Verdict(subject, True, check())
    except ToolFailure as failure:
        return Verdict(subject, False, str(failure))


def verify_build(root: Path, layers: list[str]) -> Iterator[Verdict]:
    model, nodes = open_build(root, layers)
    stored = read_numpy_file(BuildFolder(root).samples).train
    assert stored is not None, "a .npy is read as a training split"
    checks = _Checks(BatchGraph(model), stored.x, BuildFolder(root))
    ops = [built_op(node) for node in nodes]
    for op in ops:
        node = op.onnx_node
        yield _verdict(f"{display_name(node)} as {node.name}", partial(checks.unit, op))
    for run in _chains(ops):
        first, last = (display_name(op.onnx_node) for op in (run[0], run[-1]))
        yield _verdict(f"{first} to {last}, chained", partial(checks.chained, run))
