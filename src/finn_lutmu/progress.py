"""Messages and progress bars, on the real stderr because FINN's builder replaces sys.stderr."""

import os
import sys
from collections.abc import Iterable
from typing import TypeVar

import rich.progress
from rich.console import Console

T = TypeVar("T")

_first_process = os.environ.get("RANK", "0") == "0"  # under torchrun, one process speaks for all
_console = Console(
    file=sys.__stderr__, markup=False, highlight=False, soft_wrap=True, quiet=not _first_process
)


def say(message: str) -> None:
    _console.print(message)


def warn(message: str) -> None:
    _console.print(f"warning: {message}", style="yellow")


def track(items: Iterable[T], description: str, total: int | None = None) -> Iterable[T]:
    """Iterate behind a bar that vanishes when done. Logs and pipes get no bar."""
    if not _console.is_terminal:
        return items
    return rich.progress.track(items, description, total, console=_console, transient=True)
