"""Reads the wattage out of a Vivado power report."""

import re
from pathlib import Path

from finn_lutmu.util.errors import LutmuError

_TOTAL = r"Total On-Chip Power \(W\)"
_FORMS = (
    rf"{_TOTAL}\s*\|\s*",  # report_power's text
    rf'{_TOTAL}"[^>]*>\s*<tablecell[^>]*?contents="\s*',  # its XML
    r'"total_power_W":\s*',  # FINN's ooc_synth_and_timing.json
)


def read_watts(path: Path) -> float:
    try:
        text = path.read_text(encoding="utf-8", errors="replace")
    except OSError as error:
        raise LutmuError(f"cannot read {path}: {error.strerror}. Check the path.") from None
    found = re.search(rf"(?:{'|'.join(_FORMS)})(\d+(?:\.\d+)?)", text)
    if not found or not float(found[1]):
        raise LutmuError(
            f"{path} states no total on-chip power. Give the output of Vivado's report_power, "
            "or use --watts."
        )
    return float(found[1])
