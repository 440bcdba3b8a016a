"""The only module that knows which FINN is installed, or that Vivado is absent."""

import functools
import importlib
import importlib.util
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from wrapt import register_post_import_hook

from finn_lutmu.errors import LutmuError, suggest

OP_DOMAIN = "finn.custom_op.fpgadataflow"
MAX_STREAM_BITS = 8191  # the widest ap_uint


def has_vivado() -> bool:
    return bool(os.environ.get("XILINX_VIVADO"))


def require_finn() -> None:
    if importlib.util.find_spec("finn") is None or importlib.util.find_spec("qonnx") is None:
        raise LutmuError(
            'FINN is not installed. Install it with: pip install "finn-lutmu[finn]", '
            "or install finn-lutmu inside FINN's container."
        )


def install_import_hooks(op_modules: dict[str, str]) -> None:
    """Adapt each FINN module when it is imported, or now if it already was."""
    register_post_import_hook(_stand_in_for_simulator, "finn.xsi")
    register_post_import_hook(_answer_tool_version, "finn.builder.build_dataflow")
    for package, ours in op_modules.items():
        register_post_import_hook(functools.partial(_load, ours), package)


def _load(ours: str, package: ModuleType) -> None:
    importlib.import_module(ours)


def register_op(domain: str, op: type) -> None:
    importlib.import_module(domain).custom_op[op.__name__] = op


class _MissingSimulator:
    def __init__(self, *args: object, **kwargs: object) -> None:
        raise LutmuError("FINN's rtlsim needs Vivado. Source its settings64.sh and try again.")


def _stand_in_for_simulator(xsi: ModuleType) -> None:
    # FINN+ looks for Vivado as soon as its builder imports this name.
    if not has_vivado():
        vars(xsi).setdefault("SimEngine", _MissingSimulator)


def _answer_tool_version(builder: ModuleType) -> None:
    # FINN+ asks for Vivado's folder only to record its version when a build ends.
    if not has_vivado() and hasattr(builder, "get_vivado_root"):
        vars(builder)["get_vivado_root"] = lambda: "no Vivado"


def _is_finn_plus() -> bool:
    return importlib.util.find_spec("finn.util.settings") is not None


def as_finn_error(error: LutmuError) -> Exception:
    """The same error in the form that FINN's builder reports without a traceback."""
    if not _is_finn_plus():
        return error
    from finn.util.exception import FINNUserError

    return type("LutmuError", (LutmuError, FINNUserError), {})(str(error))


def _set_build_dir(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    os.environ["FINN_BUILD_DIR"] = str(folder.resolve())
    if _is_finn_plus():
        from finn.util.settings import get_settings

        get_settings().finn_build_dir = folder.resolve()


def ensure_build_dir(fallback: Path) -> None:
    """Give FINN a folder for generated code, unless the user already did."""
    if "FINN_BUILD_DIR" not in os.environ and "FINN_SETTINGS" not in os.environ:
        _set_build_dir(fallback)
    elif folder := os.environ.get("FINN_BUILD_DIR"):
        Path(folder).mkdir(parents=True, exist_ok=True)


@contextmanager
def build_dir(folder: Path) -> Iterator[None]:
    """Have FINN generate code in this folder for the length of the block."""
    before = os.environ.get("FINN_BUILD_DIR")
    _set_build_dir(folder)
    try:
        yield
    finally:
        if before is None:
            del os.environ["FINN_BUILD_DIR"]
        else:
            _set_build_dir(Path(before))


@contextmanager
def silenced() -> Iterator[None]:
    """Keep FINN's chatter off the terminal, and undo what its builder does to streams and logs."""
    streams = sys.stdout, sys.stderr
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level
    with Path(os.devnull).open("w") as sink:
        sys.stdout = sys.stderr = sink
        root.handlers = [logging.NullHandler()]
        try:
            yield
        finally:
            sys.stdout, sys.stderr = streams
            for handler in root.handlers:
                handler.close()
            root.handlers = handlers
            root.setLevel(level)


def default_steps() -> list[str]:
    """FINN's steps up to the bitstream, or up to code generation where there is no Vivado."""
    from finn.builder import build_dataflow_config as lists

    steps = lists.default_build_dataflow_steps if has_vivado() else lists.hw_codegen_dataflow_steps
    return list(steps)


def run_steps(model: Any, cfg: Any, names: list[str]) -> Any:
    """Run those of FINN's steps that the installed FINN has."""
    from finn.builder.build_dataflow_steps import build_dataflow_step_lookup as lookup

    for name in names:
        if name in lookup:
            model = lookup[name](model, cfg)
    return model


def target_board(cfg: Any, board: str) -> None:
    """Have a build config go on to a bitstream and a driver for one of FINN's boards."""
    from finn.builder.build_dataflow_config import DataflowOutputType, ShellFlowType
    from finn.util.basic import part_map, pynq_part_map

    if board not in part_map:
        raise LutmuError(f"FINN knows no board '{board}'. {suggest(board, part_map)}")
    if not has_vivado():
        raise LutmuError("--board needs Vivado. Source its settings64.sh, or give --part instead.")
    cfg.board, cfg.fpga_part = board, part_map[board]
    zynq = board in pynq_part_map
    cfg.shell_flow_type = ShellFlowType.VIVADO_ZYNQ if zynq else ShellFlowType.VITIS_ALVEO
    cfg.generate_outputs += [
        DataflowOutputType.BITFILE,
        DataflowOutputType.PYNQ_DRIVER,
        DataflowOutputType.DEPLOYMENT_PACKAGE,
    ]
