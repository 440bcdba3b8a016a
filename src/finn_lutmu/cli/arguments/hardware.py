"""Arguments of the commands that take a finished build."""

from pathlib import Path
from typing import Any

from finn_lutmu.cli.arguments.values import positive

_COMMANDS = {
    "verify": "simulate a build's sources against Python",
    "synth": "count the cells of a build's RTL with Yosys",
}


def _names(text: str) -> list[str]:
    return text.replace(",", " ").split()


def add_commands(commands: Any) -> None:
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose)
        command.add_argument("folder", type=Path, metavar="DIR", help="the folder of a build")
        command.add_argument(
            "--layers", type=_names, default=[], metavar="NAMES", help="take only these layers"
        )
        if name == "synth":
            add = command.add_argument
            add(
                "--timing",
                action="store_true",
                help="also place and route on an ECP5, with nextpnr",
            )
            add(
                "--seeds",
                type=positive(int),
                metavar="N",
                help="time N placements, and take the median",
            )
