"""What can be known of a run of Vivado and Vitis before it starts."""

import os
import re
import shutil
from pathlib import Path
from typing import Any

from finn_lutmu.finn_compat.installed import has_vivado, is_finn_plus
from finn_lutmu.util.errors import LutmuError, suggest

_LAST_WITH_VITIS_HLS = 2024, 2
_ALVEO_PORT_BITS = 512
_WITHOUT = "or unset XILINX_VIVADO to stop after code generation"


def part_of(board: str) -> str:
    from finn.util.basic import part_map

    if board not in part_map:
        raise LutmuError(f"FINN knows no board '{board}'. {suggest(board, part_map)}")
    return part_map[board]


def _shell_of(board: str) -> Any:
    """The flow with which FINN makes a bitstream for this board, if it has one."""
    from finn.builder.build_dataflow_config import ShellFlowType
    from finn.util.basic import pynq_part_map

    if board in pynq_part_map:
        return ShellFlowType.VIVADO_ZYNQ
    return ShellFlowType.VITIS_ALVEO if part_of(board).startswith("xcu") else None


def _no_shell(board: str) -> LutmuError:
    return LutmuError(
        f"the board {board} is neither a Zynq nor an UltraScale+ Alveo, so FINN has no shell to "
        f"make a bitstream for it. Drop the board, and give the part {part_of(board)} for the IP."
    )


def target_board(cfg: Any, board: str) -> None:
    """Have a build config go on to a bitstream and a driver for one of FINN's boards."""
    from finn.builder.build_dataflow_config import DataflowOutputType

    if (shell := _shell_of(board)) is None:
        raise _no_shell(board)
    if not has_vivado():
        raise LutmuError("--board needs Vivado. Source its settings64.sh, or give --part instead.")
    cfg.board, cfg.fpga_part, cfg.shell_flow_type = board, part_of(board), shell
    cfg.generate_outputs += [
        DataflowOutputType.BITFILE,
        DataflowOutputType.PYNQ_DRIVER,
        DataflowOutputType.DEPLOYMENT_PACKAGE,
    ]


def _makes_bitstream(cfg: Any) -> bool:
    return any(output == "bitfile" for output in cfg.generate_outputs or ())


def board_of(cfg: Any) -> str | None:
    """The board for which this build makes a bitstream."""
    return cfg.board if _makes_bitstream(cfg) else None


def dma_port_bits(cfg: Any, board: str) -> int:
    """The widest memory interface that FINN gives a DMA on this board."""
    from finn.util.basic import pynq_native_port_width

    on_alveo = getattr(cfg, "vitis_iodma_intf_max_width", _ALVEO_PORT_BITS)
    return pynq_native_port_width.get(board, on_alveo)


def _check_bitstream(cfg: Any) -> None:
    shell = cfg.shell_flow_type and cfg.shell_flow_type.name
    if shell in ("VIVADO_ZYNQ", "VITIS_ALVEO") and cfg.board and _shell_of(cfg.board) is None:
        raise _no_shell(cfg.board)
    vitis = "XILINX_VITIS" if is_finn_plus() else "VITIS_PATH"
    missing = [n for n in (vitis, "XILINX_XRT", "PLATFORM_REPO_PATHS") if not os.environ.get(n)]
    if shell == "VITIS_ALVEO" and missing:
        raise LutmuError(
            f"an Alveo build needs {' and '.join(missing)} in the environment. Source Vitis's "
            "settings64.sh and XRT's setup.sh, and point PLATFORM_REPO_PATHS at the platforms."
        )


def _finds(tool: str) -> bool:
    from finn.util import basic

    try:  # newer FINNs can be told of a folder with the tools
        return bool(getattr(basic, "resolve_xilinx_tool", shutil.which)(tool))
    except (FileNotFoundError, AssertionError):
        return False


def _check_tools() -> None:
    folder = os.environ["XILINX_VIVADO"]
    if not (found := re.search(r"\b(20\d\d)\.([12])\b", folder)):
        raise LutmuError(
            f"FINN reads Vivado's version from XILINX_VIVADO, and {folder} has none. Set it to "
            f"a path like /tools/Xilinx/Vivado/2024.2, {_WITHOUT}."
        )
    newer = (int(found[1]), int(found[2])) > _LAST_WITH_VITIS_HLS
    hls, other = ("vitis-run", "vitis_hls") if newer else ("vitis_hls", "vitis-run")
    if not _finds("vivado"):
        raise LutmuError(f"vivado is not on PATH. Source its settings64.sh, {_WITHOUT}.")
    if not _finds(hls):
        raise LutmuError(
            f"with Vivado {found[0]} FINN calls {hls}, which is not on PATH"
            f"{f', though {other} is' if _finds(other) else ''}. Source the settings64.sh of "
            f"Vitis {found[0]}, {_WITHOUT}."
        )


def _hls_library() -> Path:
    if not is_finn_plus():
        return Path(os.environ["FINN_ROOT"], "deps", "finn-hlslib")
    from finn.util.settings import get_settings

    return get_settings().finn_deps / "finn-hlslib"


def _check_folders(folder: Path) -> None:
    if not re.fullmatch(r"[\w/.+@=,-]+", str(folder), re.ASCII):
        raise LutmuError(
            f"FINN's scripts for Vivado do not quote paths, and would break on {folder}. Choose "
            "an --out without spaces, accents or other special characters."
        )
    if is_finn_plus() and not _hls_library().is_dir():
        raise LutmuError(
            f"FINN+ needs {_hls_library()} to build with Vivado. Run `finn deps update "
            f"--accept-defaults` once, {_WITHOUT}."
        )


def check_cppsim_setup(node: str) -> None:
    """FINN compiles its own HLS nodes, such as this one, against its library and Vitis's."""
    variable, missing = "XILINX_HLS" if is_finn_plus() else "HLS_PATH", []
    if not Path(os.environ.get(variable, ""), "include", "ap_int.h").is_file():
        missing.append(f"the headers of Vitis HLS, under {variable}")
    if not _hls_library().is_dir():
        missing.append(str(_hls_library()))
    if missing:
        raise LutmuError(
            f"to simulate {node}, FINN's check folded_hls_cppsim needs {' and '.join(missing)}. "
            "Set that up, or take the check out of verify_steps: `lutmu verify` simulates the "
            "LUT-MUs without."
        )


def check_vendor_setup(cfg: Any) -> None:
    """Refuse now what would stop FINN only after the training, when it first calls Vivado."""
    if cfg.board:
        part_of(cfg.board)
    if _makes_bitstream(cfg):
        _check_bitstream(cfg)
    _check_tools()
    _check_folders(Path(os.environ["FINN_BUILD_DIR"]).resolve())
