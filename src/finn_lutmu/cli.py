"""The `lutmu` command: its arguments and exit status. The work is in commands/."""

import argparse
import importlib
import logging
import math
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from finn_lutmu import finn_compat
from finn_lutmu.errors import LutmuError

FLOWS = ("sfc",)
_DATA_HELP = "a folder of IDX files, a .npz with x_train, y_train, x_test, y_test, or a .npy"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"lutmu: error: {message}. See '{self.prog} --help'.\n")


def _positive(kind: type) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not 0 < number < math.inf or kind(number) != number:
            whole = "whole " if kind is int else ""
            raise argparse.ArgumentTypeError(f"'{text}' is not a positive {whole}number")
        return kind(number)

    return parse


def _add_build(commands: Any) -> None:
    build = commands.add_parser("build", help="build a flow or an ONNX model with LUT-MUs")
    add = build.add_argument
    add("model", metavar="FLOW|MODEL.onnx", help=f"{', '.join(FLOWS)}, or a quantised ONNX model")
    add("--data", type=Path, metavar="PATH", help=f"{_DATA_HELP}; flows default to 5,000 digits")
    add("--out", type=Path, metavar="DIR", help="the output folder (default: out/NAME)")
    add("--config", type=Path, metavar="FILE", help="LUT-MU options in YAML or JSON")
    add("--layers", metavar="all|NAMES", help="the layers to replace, with commas between them")
    add("--epochs", type=int, metavar="N", help="epochs of fine-tuning; 0 fits only")
    add("--target-fps", type=_positive(int), metavar="N", help="the frame rate to fold for")
    add("--backend", choices=("hls",), help="the kind of hardware source")
    add("--no-prune", dest="prune", action="store_false", default=None, help="keep all channels")
    add("--seed", type=int, metavar="N", help="the seed of all random choices")
    add("--input-scale", type=_positive(float), metavar="X", help="multiply the data by this")
    add("--folding", type=Path, metavar="FILE", help="a FINN folding file, with S and E")
    add("--part", help="the FPGA part")
    add("--clock-mhz", type=_positive(float), metavar="X", help="the clock rate")
    add("--board", help="with Vivado: go on to a bitstream for this FINN board")
    flows = build.add_argument_group("flows only").add_argument
    flows("--base-epochs", type=_positive(int), metavar="N", help="epochs to train the base model")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="lutmu",
        description="Replace FINN's matrix units with pruned, multiplier-free LUT-MUs.",
        epilog="Exit status: 0 done, 1 a check failed, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"lutmu {version('finn-lutmu')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    _add_build(commands)

    add = commands.add_parser("eval", help="measure a model's accuracy").add_argument
    add("model", type=Path, metavar="MODEL.onnx")
    add("--data", type=Path, metavar="PATH", required=True, help=_DATA_HELP)
    add("--input-scale", type=_positive(float), metavar="X", help="multiply the data by this")

    add = commands.add_parser(
        "verify", help="simulate a build's sources against Python"
    ).add_argument
    add("folder", type=Path, metavar="DIR")
    add("--layers", default="", metavar="NAMES", help="check only these layers")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        finn_compat.require_finn()
        with warnings.catch_warnings():
            # What torch and Brevitas say of their own internals is nothing a user can act on.
            warnings.simplefilter("ignore")
            logging.getLogger("torch.utils.cpp_extension").setLevel(logging.ERROR)
            # Only now: the commands import FINN, which takes seconds.
            return importlib.import_module(f"finn_lutmu.commands.{options.command}").run(options)
    except LutmuError as error:
        print(f"lutmu: error: {error}", file=sys.stderr)
        return 2
    except OSError as error:
        print(f"lutmu: error: {error}. Check that path and the free space.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("lutmu: interrupted. Earlier results are untouched.", file=sys.stderr)
        return 130
