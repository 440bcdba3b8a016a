"""The `lutmu` command: its exit status and errors. See arguments/ and commands/ for the rest."""

import argparse
import gc
import importlib
import io
import logging
import sys
import warnings
from collections.abc import Sequence
from functools import cache
from importlib.metadata import version
from types import ModuleType
from typing import NoReturn

from finn_lutmu import finn_compat
from finn_lutmu.cli.arguments import hardware, models
from finn_lutmu.util.errors import BuildFailure, LutmuError, os_error_in_words
from finn_lutmu.util.threads import wait_without_spinning


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"lutmu: error: {message}. See '{self.prog} --help'.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="lutmu",
        description="Replace FINN's matrix units with pruned, multiplier-free LUT-MUs.",
        epilog="Exit status: 0 done, 1 a check failed, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"lutmu {version('finn-lutmu')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    models.add_commands(commands)
    hardware.add_commands(commands)
    return parser


@cache
def _command(name: str) -> ModuleType:
    """Imported only when it runs, as torch and FINN take seconds.

    What they define lives to the end, so the garbage collector is kept from going over it.
    """
    gc.disable()
    try:
        return importlib.import_module(f"{__name__}.commands.{name}")
    finally:
        gc.freeze()
        gc.enable()


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    wait_without_spinning()
    if isinstance(sys.stdout, io.TextIOWrapper):  # users' names need not fit the locale
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        finn_compat.require_finn()
        with warnings.catch_warnings():
            # What torch and Brevitas say of their own internals is nothing a user can act on.
            warnings.simplefilter("ignore")
            logging.getLogger("torch.utils.cpp_extension").setLevel(logging.ERROR)
            return _command(options.command).run(options)
    except (LutmuError, BuildFailure) as error:
        print(f"lutmu: error: {error}", file=sys.stderr)
        return 1 if isinstance(error, BuildFailure) else 2
    except OSError as error:
        print(f"lutmu: error: {os_error_in_words(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(
            "lutmu: interrupted. The same command resumes from the last checkpoint.",
            file=sys.stderr,
        )
        return 130
