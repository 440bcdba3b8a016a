"""Lints a folder of RTL with Verilator, and runs it in the test bench of custom_op_rtl/."""

import functools
import os
import tempfile
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

from finn_lutmu.eda.programs import find_verilator
from finn_lutmu.eda.tools import rtl_files, run_tool


@dataclass(frozen=True)
class Trace:
    """The words that came out. Cycle 0 is the one in which the first input is offered."""

    steady: list[str]  # at full rate
    cycles: list[int]  # in which each of those left
    stalled: list[str]  # with random stalls on both sides, after a reset in mid-stream


def _verilate(project: Path, top: str, *options: str | Path) -> None:
    program, root = find_verilator()
    command = [program, *options, "--top-module", top, *rtl_files(project)]
    run_tool(command, project, environment={**os.environ, "VERILATOR_ROOT": str(root)})


def _compiler() -> list[str]:
    include = find_verilator()[1] / "include"
    folders = [f"-isystem{folder}" for folder in (include, include / "vltstd")]
    return ["g++", "-std=c++17", "-w", "-pthread", "-DVL_TIME_CONTEXT", *folders]


@functools.cache
def _runtime() -> tempfile.TemporaryDirectory:
    """A folder with Verilator's library, which takes longer to compile than most units."""
    folder = tempfile.TemporaryDirectory(prefix="lutmu_verilator_")
    source = "#include <verilated.cpp>\n#include <verilated_threads.cpp>\n"
    run_tool([*_compiler(), "-c", "-xc++", "-", "-o", "runtime.o"], Path(folder.name), source)
    return folder


def lint(project: Path, top: str) -> None:
    _verilate(project, top, "--lint-only", "-Wall")


def simulate(project: Path, top: str, words: list[str], outputs: int, patience: int) -> Trace:
    """Stream `words` in until `outputs` words are out. `patience` idle cycles count as a hang."""
    bench = resources.files("finn_lutmu.custom_op_rtl").joinpath("testbench.cpp")
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        options = (
            "--cc",
            "--prefix",
            "Vunit",
            "--no-timing",
            "-Wno-lint",
            "-Wno-fatal",
            "--x-initial",
            "unique",
        )
        _verilate(project, top, *options, "--Mdir", scratch)
        # As one file, the headers are read only once.
        source = "".join(f'#include "{file.name}"\n' for file in sorted(scratch.glob("*.cpp")))
        runtime = Path(_runtime().name) / "runtime.o"
        command = [*_compiler(), "-I.", str(runtime), "-xc++", "-", "-o", "testbench"]
        run_tool(command, scratch, source + bench.read_text(encoding="utf-8"))
        arguments = str(outputs), str(patience)
        printed = run_tool([scratch / "testbench", *arguments], project, "\n".join(words))
    lines = [line.split() for line in printed.splitlines()]
    steady, stalled = ([f for f in lines if f[:1] == [run]] for run in ("steady", "stalled"))
    return Trace([f[2] for f in steady], [int(f[1]) for f in steady], [f[2] for f in stalled])
