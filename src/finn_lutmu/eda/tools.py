"""Runs external programs, never through a shell."""

import re
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

from finn_lutmu.util.errors import LutmuError


class ToolFailure(Exception):
    """A tool ran and rejected the sources: a failed check, not bad input."""


def rtl_files(project: Path) -> list[str]:
    """The names of a folder's sources. Packages come first, as tools need them to."""
    names = [file.name for file in project.iterdir() if re.fullmatch(r"\w+\.s?v", file.name)]
    return sorted(names, key=lambda name: (not name.endswith("_pkg.sv"), name))


def run_tool(
    command: Sequence[str | Path],
    folder: Path,
    text: str = "",
    environment: Mapping[str, str] | None = None,
    name: str = "",
) -> str:
    """Run in a folder with `text` as input, and return the output."""
    words = [str(word) for word in command]
    if shutil.which(words[0]) is None:
        raise LutmuError(f"{words[0]} was not found. Install it, or add its folder to PATH.")
    done = subprocess.run(
        words, cwd=folder, env=environment, input=text, capture_output=True, errors="replace"
    )
    if done.returncode:
        lines = (done.stderr + done.stdout).strip().splitlines()
        errors = [line for line in lines if re.search(r"(?<![$\w])error", line, re.I)]
        errors += [line for line in lines if line.startswith("%Warning")]  # Verilator's lint
        details = "\n".join(line[:300] for line in errors[:5] or lines[-5:])
        name = name or Path(words[0]).name
        raise ToolFailure(f"{name} ended with status {done.returncode}:\n{details}")
    return done.stdout
