"""Checks what goes from a model into generated hardware sources."""

import re

from finn_lutmu.util.errors import LutmuError


def checked_name(name: str, what: str = "node") -> str:
    """Names go into C++, Verilog, Tcl and paths, so only plain identifiers pass."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise LutmuError(
            f"{what} {name!r} cannot name a hardware module. Use letters, digits and "
            "underscores, as qonnx's GiveUniqueNodeNames does."
        )
    return name


def checked_part(part: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_-]+", part):
        raise LutmuError(f"{part!r} is no FPGA part. Give one like xczu7ev-ffvc1156-2-e.")
    return part
