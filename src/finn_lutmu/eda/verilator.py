"""Lints a folder of RTL with Verilator, and runs it in the test bench of custom_op_rtl/."""

import functools
import os
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

from finn_lutmu.eda.programs import find_verilator
from finn_lutmu.eda.tools import rtl_files, run_tool

_PIECE_BYTES = 4_000_000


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
    _verilate(project, top, "--lint-only", "-Wall", "-Wno-GENUNNAMED")


def _compile(project: Path, top: str, outputs: int, scratch: Path, optimised: bool) -> Path:
    options = ["--cc", "--prefix", "Vunit", "--no-timing", "-Wno-lint", "-Wno-style", "-Wno-fatal"]
    _verilate(project, top, *options, "--x-initial", "unique", "--Mdir", scratch)
    bench = (
        resources.files("finn_lutmu.custom_op_rtl")
        .joinpath("testbench.cpp")
        .read_text(encoding="utf-8")
    )
    ports = " ".join(f"each(out{place}_V)" for place in range(outputs))
    # Several files in one read the headers only once. All in one would take too much memory.
    pieces, size = [f"#define OUTPUT_PORTS(each) {ports}\n{bench}"], 0
    for file in sorted(scratch.glob("*.cpp")):
        size += file.stat().st_size
        pieces += [""] * (size // _PIECE_BYTES + 1 - len(pieces))
        pieces[-1] += f'#include "{file.name}"\n'
    objects = {f"piece{place}.o": piece for place, piece in enumerate(pieces) if piece}
    command = [*_compiler(), "-O1" if optimised else "-O0", "-I.", "-c", "-xc++", "-", "-o"]
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        list(pool.map(lambda name: run_tool([*command, name], scratch, objects[name]), objects))
    run_tool(
        [*_compiler(), Path(_runtime().name) / "runtime.o", *objects, "-o", "testbench"], scratch
    )
    return scratch / "testbench"


def simulate(
    project: Path,
    top: str,
    words: list[str],
    outputs: Sequence[int],
    patience: int,
    optimised: bool = False,
) -> list[Trace]:
    """Stream `words` in until each output has given its number of words.

    `patience` idle cycles count as a hang. Optimising takes long, and pays only in a long run.
    """
    with tempfile.TemporaryDirectory() as scratch:
        program = _compile(project, top, len(outputs), Path(scratch), optimised)
        printed = run_tool([program, str(patience), *map(str, outputs)], project, "\n".join(words))
    traces = [Trace([], [], []) for _ in outputs]
    for run, *fields in map(str.split, filter(str.strip, printed.splitlines())):
        if run == "steady":
            traces[int(fields[0])].cycles.append(int(fields[1]))
        if run in ("steady", "stalled"):
            getattr(traces[int(fields[0])], run).append(fields[2])
    return traces
