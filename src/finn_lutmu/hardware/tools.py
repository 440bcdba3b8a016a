"""Runs external programs, never through a shell."""

import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

from finn_lutmu.errors import LutmuError


class ToolFailure(Exception):
    """A tool ran and rejected the sources: a failed check, not bad input."""


def run_tool(command: Sequence[str | Path], folder: Path, text: str = "") -> str:
    """Run in a folder with `text` as input, and return the output."""
    words = [str(word) for word in command]
    if shutil.which(words[0]) is None:
        raise LutmuError(f"{words[0]} was not found. Install it, or add its folder to PATH.")
    done = subprocess.run(words, cwd=folder, input=text, capture_output=True, text=True)
    if done.returncode:
        lines = (done.stderr + done.stdout).strip().splitlines()
        errors = [line for line in lines if "error" in line.lower()] or lines[-5:]
        details = "\n".join(line[:300] for line in errors[:5])
        raise ToolFailure(f"{Path(words[0]).name} ended with status {done.returncode}:\n{details}")
    return done.stdout
