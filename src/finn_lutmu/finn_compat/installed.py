"""Which FINN is installed, and whether Vivado is set up."""

import importlib.metadata
import importlib.util
import os
import re
from pathlib import Path

from finn_lutmu.util.errors import LutmuError

OP_DOMAIN = "finn.custom_op.fpgadataflow"
MAX_STREAM_BITS = 8191  # the widest ap_uint

_SUPPORTED = (
    "finn-lutmu works with FINN+ 1.6 (finn-plus on PyPI), and with the dev branch of Xilinx/finn "
    "from April 2026 (73ba5ed64) on"
)
_NEEDED_FILES = ("xsi/__init__.py", "transformation/general.py", "builder/build_dataflow.py")


def has_vivado() -> bool:
    return bool(os.environ.get("XILINX_VIVADO"))


def finn_file(name: str) -> Path | None:
    """Looks without importing. Upstream's `finn` is a namespace package, in several folders."""
    spec = importlib.util.find_spec("finn")
    folders = (spec and spec.submodule_search_locations) or []
    return next(filter(Path.exists, (Path(folder, name) for folder in folders)), None)


def is_finn_plus() -> bool:
    return finn_file("util/settings.py") is not None


def _is_old_finn_plus() -> bool:
    releases = importlib.metadata.distributions(name="finn-plus") if is_finn_plus() else []
    return any([*map(int, re.findall(r"\d+", found.version)[:2])] < [1, 6] for found in releases)


def require_finn() -> None:
    advice = 'Run pip install "finn-lutmu[finn]", or install finn-lutmu in FINN\'s container.'
    folder = finn_file("")
    if folder and (not all(map(finn_file, _NEEDED_FILES)) or _is_old_finn_plus()):
        raise LutmuError(f"the FINN in {folder} is not supported: {_SUPPORTED}. {advice}")
    if folder is None or importlib.util.find_spec("qonnx") is None:
        raise LutmuError(f"FINN is not installed. {advice}")
