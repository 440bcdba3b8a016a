"""`lutmu verify`: holds a build's own hardware files against the model's Python execution."""

import math
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from finn_lutmu.checks.builds import built_op, is_rtl, open_build, read_manifest
from finn_lutmu.checks.leaves import inputs_for_every_leaf
from finn_lutmu.checks.whole_design import require_equal, simulate_design
from finn_lutmu.data.numpy_files import read_numpy_file
from finn_lutmu.eda import cpp_simulation, verilator
from finn_lutmu.eda.rtl_simulation import cycles_per_vector, measure
from finn_lutmu.eda.tools import ToolFailure
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.layers import display_name
from finn_lutmu.report.storage import add_to_accelerator, read_report, write_report
from finn_lutmu.util.build_folder import BuildFolder

_RTL_CYCLES, _FEWEST_VECTORS = 10_000, 8  # how long real vectors run through a unit at full rate
_MOST_SLOWDOWN = 1.05


@dataclass(frozen=True)
class Verdict:
    subject: str
    passed: bool
    detail: str


@dataclass(frozen=True)
class _Checks:
    """Each check returns what it found, or raises ToolFailure."""

    graph: BatchGraph
    samples: np.ndarray
    folder: BuildFolder

    def _vectors(self, op: Any) -> tuple[np.ndarray, np.ndarray]:
        """What the samples bring to a unit, and inputs for all its leaves."""
        real = self.graph(self.samples, op.onnx_node.input[0]).reshape(-1, op.get_nodeattr("MW"))
        return real, inputs_for_every_leaf(op.read_unit(self.graph.model))

    def _cpp(self, op: Any, project: Path) -> str:
        x, shape = np.concatenate(self._vectors(op)), op.get_normal_input_shape()
        x = np.resize(x, (math.ceil(x.size / math.prod(shape)), *shape))  # it takes whole frames
        with tempfile.TemporaryDirectory() as scratch:
            program = cpp_simulation.compile_project(project, op.onnx_node.name, Path(scratch))
            require_equal(op.read_unit(self.graph.model)(x), op.simulate(program, x))
        return f"C++ (g++) equals Python on {len(self.samples)} samples and at every leaf"

    def _rtl(self, op: Any, project: Path) -> str:
        verilator.lint(project, op.onnx_node.name)
        (real, made), promised = self._vectors(op), cycles_per_vector(op)
        some = np.random.default_rng(0).permutation(len(real))[
            : max(_FEWEST_VECTORS, _RTL_CYCLES // promised)
        ]
        x = np.concatenate([real[np.sort(some)], made])
        expected, measured = op.read_unit(self.graph.model)(x), measure(project, op, x)
        require_equal(expected, measured.steady, of="vector")
        require_equal(expected, measured.stalled, "with stalls and a reset, ", "vector")
        if late := set(measured.intervals.tolist()) - {promised}:
            raise ToolFailure(f"a vector took {max(late)} cycles, and its folding says {promised}")
        return (
            f"RTL (Verilator) equals Python on {len(x):,} vectors that reach every leaf, also with "
            f"stalls and a reset; II {promised}, latency {measured.latency} cycles"
        )

    def _compare_parameters(self, op: Any, project: Path) -> None:
        """An entry that is off by little may tip no threshold in a simulation."""
        if is_rtl(op) and not (project / "lutmu_finish.sv").exists():
            return  # the RTL of earlier releases has other parameters
        for name, text in op.parameter_files(self.graph.model).items():
            file = project / name
            if not file.is_file() or file.read_text(errors="replace") != text:
                raise ToolFailure(f"{file} does not hold the model's parameters")

    def unit(self, op: Any) -> str:
        project = self.folder.hardware / op.onnx_node.name
        found = (self._rtl if is_rtl(op) else self._cpp)(op, project)
        self._compare_parameters(op, project)
        return found

    def whole_design(self, manifest: dict[str, Any], units: list[Any]) -> str:
        report, folder = read_report(self.folder), self.folder.accelerator
        frames, cycles, latency = simulate_design(folder, manifest, self.graph, self.samples)
        for op in units:
            self._compare_parameters(op, folder)
        figures = {"cycles_per_frame": cycles, "latency_cycles": latency}
        write_report(add_to_accelerator(report, "Verilator", figures), self.folder)
        estimate, clock = report["hardware"]["lutmu"]["cycles"], report["hardware"]["clock_mhz"]
        rate = (
            f"{cycles:,} cycles a frame (estimate: {estimate:,}), or {1e6 * clock // cycles:,.0f} "
            f"frames/s at {clock:g} MHz; latency {latency:,} cycles"
        )
        if cycles > _MOST_SLOWDOWN * manifest["cycles_per_frame"]:
            raise ToolFailure(f"it is too slow, at {rate}")
        checked = f"{frames} frames, also with stalls and a reset"
        return f"RTL (Verilator) equals Python on {checked}; {rate}"


def _verdict(subject: str, check: Callable[[], str]) -> Verdict:
    try:
        return Verdict(subject, True, check())
    except ToolFailure as failure:
        return Verdict(subject, False, str(failure))


def verify_build(root: Path, layers: list[str]) -> Iterator[Verdict]:
    """One for each unit and, unless layers are named, one for the whole design."""
    folder, (model, nodes) = BuildFolder(root), open_build(root, layers)
    manifest = None if layers else read_manifest(folder.accelerator)
    stored = read_numpy_file(folder.samples).train
    assert stored is not None, "a .npy is read as a training split"
    checks, ops = _Checks(BatchGraph(model), stored.x, folder), [built_op(node) for node in nodes]
    for op in ops:
        node = op.onnx_node
        yield _verdict(f"{display_name(node)} as {node.name}", partial(checks.unit, op))
    if manifest:
        yield _verdict("the whole design", partial(checks.whole_design, manifest, ops))
