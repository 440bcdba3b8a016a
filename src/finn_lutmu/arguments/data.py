"""The arguments that say where data is, and how to scale it."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from finn_lutmu.arguments.values import positive

_FORMS = "a folder of IDX files, a .npz with x_train, y_train, x_test, y_test, or a .npy"


def add_data_arguments(command: ArgumentParser) -> None:
    command.add_argument("--data", type=Path, metavar="PATH", help=_FORMS)
    command.add_argument(
        "--input-scale", type=positive(float), metavar="X", help="multiply the data by this"
    )


def data_path(options: Namespace) -> Path | None:
    return options.data
