"""Lints a folder of RTL with Verilator, and runs it in the test bench of custom_op_rtl/."""

import functools
import os
import shutil
import tempfile
import weakref
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path

import numpy as np

from finn_lutmu.eda.programs import find_verilator
from finn_lutmu.eda.tools import TESTBENCH_FOLDER, ToolFailure, rtl_files, run_tool
from finn_lutmu.util import cache
from finn_lutmu.util.atomic import file_digest
from finn_lutmu.util.progress import track

OPTIMISED_FROM_CYCLES = 60_000
_PIECE_BYTES = 4_000_000
_LINT = ("-Wall", "-Wno-GENUNNAMED")
_TRANSLATION = (
    *("--cc", "--prefix", "Vunit", "--no-timing", "--x-initial", "unique"),
    # These leave a quarter of the C++: short functions without temporaries can be shared.
    *("--no-decoration", "-fno-dfg-peephole", "--output-split-cfuncs", "300"),
)
_CELL_MODELS = "lutmu_cell_models.sv"


@dataclass(frozen=True)
class Trace:
    """The words that came out. Cycle 0 is the one in which the first input is offered."""

    steady: list[str] = field(default_factory=list)  # at full rate
    cycles: list[int] = field(default_factory=list)  # in which each of those left
    stalled: list[str] = field(default_factory=list)  # with stalls, after a reset in mid-stream
    # For each of the two passes, the indices of the words that had TLAST set.
    tlast: dict[str, list[int]] = field(default_factory=lambda: {"steady": [], "stalled": []})


def _sources(project: Path) -> list[str]:
    """A whole design keeps the models of AMD's cells with its test bench, out of its file list."""
    models = f"{TESTBENCH_FOLDER}/{_CELL_MODELS}"
    return rtl_files(project) + [models] * (project / models).is_file()


def _verilate(project: Path, top: str, sources: Sequence[str | Path], *options: str | Path) -> None:
    program, root = find_verilator()
    command = [program, *options, "--top-module", top, *sources]
    run_tool(command, project, environment={**os.environ, "VERILATOR_ROOT": str(root)})


def _compiler() -> list[str]:
    include = find_verilator()[1] / "include"
    folders = [f"-isystem{folder}" for folder in (include, include / "vltstd")]
    return ["g++", "-std=c++17", "-w", "-pthread", "-DVL_TIME_CONTEXT", *folders]


@functools.cache
def _tools_key() -> str:
    versions = [run_tool([tool, "--version"], Path()) for tool in (find_verilator()[0], "g++")]
    return cache.key_of(versions, _compiler(), _TRANSLATION, _LINT, _bench())


def _bench() -> str:
    return (resources.files("finn_lutmu.custom_op_rtl") / "testbench.cpp").read_text("utf-8")


def _runtime(scratch: Path) -> Path:
    """Verilator's library, which takes longer to compile than most units."""
    if not cache.fetch(_tools_key(), library := scratch / "runtime.o"):
        source = "#include <verilated.cpp>\n#include <verilated_threads.cpp>\n"
        run_tool([*_compiler(), "-c", "-xc++", "-", "-o", library], scratch, source)
        cache.store(_tools_key(), library)
    return library


def _sources_key(project: Path, *more: object) -> str:
    digests = [(project / n).is_file() and file_digest(project / n) for n in _sources(project)]
    return cache.key_of(_tools_key(), digests, more)


def lint_around(project: Path, top: str, inner: str) -> None:
    """Lint `top` with only the ports of the module `inner`, whose body takes all the time."""
    header = (project / f"{inner}.v").read_text().partition("\n);")[0]
    off = "".join(f"/* verilator lint_off {name} */\n" for name in ("UNDRIVEN", "UNUSEDSIGNAL"))
    with tempfile.TemporaryDirectory() as scratch:
        shell, key = Path(scratch) / f"{inner}.v", _sources_key(project, top)
        if not cache.fetch(key, shell):  # it is there once these sources have passed
            shell.write_text(f"{off}{header});\nendmodule\n")
            sources = [name for name in _sources(project) if name != shell.name]
            _verilate(project, top, [*sources, shell], "--lint-only", *_LINT)
            cache.store(key, shell)


def _pieces(files: list[Path], start: str = "") -> list[str]:
    """Several files in one read the headers only once. All in one would take too much memory."""
    pieces, size = [start], 0
    for file in files:
        size += file.stat().st_size
        pieces += [""] * (size // _PIECE_BYTES + 1 - len(pieces))
        pieces[-1] += f'#include "{file.name}"\n'
    return list(filter(None, pieces))


def _compile(outputs: int, scratch: Path, optimised: bool, program: Path) -> None:
    """From the C++ that Verilator left in `scratch`."""
    ports = " ".join(f"each(out{place}_V)" for place in range(outputs))
    header = (scratch / "Vunit.h").read_text()
    macros = f"#define OUTPUT_PORTS(each) {ports}\n" + "".join(
        f"#define {side.upper()}PUT_HAS_TLAST {int(f'{side}0_V_TLAST' in header)}\n"
        for side in ("in", "out")
    )
    files = sorted(scratch.glob("*.cpp"))
    # What Verilator marks as slow runs only once. With the ROMs' contents, that is half the code.
    once = [file for file in files if optimised and file.stem.endswith("Slow")]
    others = _pieces([file for file in files if file not in once], macros + _bench())
    pieces = [("-O1" if optimised else "-O0", piece) for piece in others]
    pieces += [("-O0", piece) for piece in _pieces(once)]

    def compile_piece(place: int) -> str:
        (level, piece), name = pieces[place], f"piece{place}.o"
        run_tool([*_compiler(), level, "-I.", "-c", "-xc++", "-", "-o", name], scratch, piece)
        return name

    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        compiled = pool.map(compile_piece, range(len(pieces)))
        objects = list(track(compiled, "Compiling the simulator", len(pieces)))
    run_tool([*_compiler(), "-s", _runtime(scratch), *objects, "-o", program], scratch)


class Simulator:
    """A compiled design, for any number of runs. Optimising is slow, and pays only in long ones.

    The lint is part of the translation to C++. A design that passes it is compiled only once, for
    all processes. With `strict`, one that does not raises ToolFailure.
    """

    def __init__(
        self, project: Path, top: str, outputs: int, optimised: bool = False, strict: bool = False
    ) -> None:
        self._project = project.resolve()  # a design may load memory files from it
        self._scratch = Path(tempfile.mkdtemp(prefix="lutmu_simulator_"))
        weakref.finalize(self, shutil.rmtree, self._scratch, ignore_errors=True)
        self._program, sources = self._scratch / "testbench", _sources(project)
        keys = {level: _sources_key(project, top, outputs, level) for level in (True, optimised)}
        if any(cache.fetch(key, self._program) for key in keys.values()):
            return
        with tempfile.TemporaryDirectory(dir=self._scratch) as code:
            options, is_clean = [*_TRANSLATION, "--Mdir", code], True
            try:
                _verilate(project, top, sources, *options, *_LINT)
            except ToolFailure:
                if strict:
                    raise
                _verilate(project, top, sources, *options, "-Wno-fatal")
                is_clean = False
            _compile(outputs, Path(code), optimised, self._program)
        if is_clean:
            cache.store(keys[optimised], self._program)

    def run(
        self, words: np.ndarray, outputs: Sequence[int], patience: int, stalls: bool = True
    ) -> list[Trace]:
        """Stream (words, bytes) in until each output has given its number of words.

        `patience` cycles without a transfer count as a hang. With `stalls`, a second pass follows.
        """
        with tempfile.NamedTemporaryFile(dir=self._scratch) as file:
            file.write(words.tobytes())
            file.flush()
            numbers = map(str, (words.shape[1], int(stalls), patience, *outputs))
            printed = run_tool([self._program, file.name, *numbers], self._project)
        traces = [Trace() for _ in outputs]
        for line in printed.splitlines():
            if line.startswith(("steady ", "stalled ")):
                run, output, cycle, last, word = line.split()
                trace = traces[int(output)]
                if last == "1":
                    trace.tlast[run].append(len(getattr(trace, run)))
                if run == "steady":
                    trace.cycles.append(int(cycle))
                getattr(trace, run).append(word)
        return traces
