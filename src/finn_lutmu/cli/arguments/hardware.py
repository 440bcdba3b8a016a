"""Arguments of the commands that take a finished build."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from finn_lutmu.cli.arguments.options import count, positive


def _names(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _add_command(commands: Any, name: str, purpose: str) -> Callable[..., Any]:
    add = commands.add_parser(name, help=purpose).add_argument
    add("folder", type=Path, metavar="DIR", help="the folder of a build")
    add("--layers", type=_names, default=[], metavar="NAMES", help="take only these layers")
    return add


def add_commands(commands: Any) -> None:
    add = _add_command(commands, "verify", "check a build's sources against its model")
    add("--data", type=Path, metavar="PATH", help="also run this test split through the RTL")
    add("--samples", type=count, metavar="N", help="take only N of its samples")
    add(
        "--unisim",
        type=Path,
        nargs="?",
        const=Path("$XILINX_VIVADO"),
        metavar="DIR",
        help="also simulate on AMD's models of its cells, from this folder or from Vivado",
    )

    add = _add_command(commands, "synth", "count the cells of a build's RTL with Yosys")
    add("--timing", action="store_true", help="also place and route on an ECP5, with nextpnr")
    add("--seeds", type=count, metavar="N", help="time N placements, and take the median")
    add("--activity", action="store_true", help="also count toggles in the netlist, and write SAIF")
    add("--data", type=Path, metavar="PATH", help="for that, take this data, not the build's")
    add("--samples", type=count, metavar="N", help="for that, take N samples")
    add("--against", type=Path, metavar="DIR", help="give ratios to that build's activity")

    report = commands.add_parser("report", help="show a build's report, and add Vivado's to it")
    report.add_argument("folder", type=Path, metavar="DIR")
    add = report.add_mutually_exclusive_group().add_argument
    add("--watts", type=positive, metavar="X", help="the power that you measured")
    add("--power-report", type=Path, metavar="FILE", help="the output of Vivado's report_power")
