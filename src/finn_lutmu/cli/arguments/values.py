"""Argument types that several commands share."""

import argparse
import math
from collections.abc import Callable
from typing import Any


def positive(kind: type) -> Callable[[str], Any]:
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
