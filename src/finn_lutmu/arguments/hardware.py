"""Arguments of the commands that take a finished build."""

from pathlib import Path
from typing import Any


def add_commands(commands: Any) -> None:
    verify = commands.add_parser("verify", help="simulate a build's sources against Python")
    verify.add_argument("folder", type=Path, metavar="DIR")
    verify.add_argument("--layers", default="", metavar="NAMES", help="check only these layers")
