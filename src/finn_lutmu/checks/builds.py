"""Opens a finished build for `lutmu verify` and `lutmu synth`."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import onnx
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu.finn_compat import OP_DOMAIN
from finn_lutmu.graph.layers import ENCODER_SUFFIX, display_name, notes_of, unit_nodes
from finn_lutmu.model_files.builds import FinishedBuild
from finn_lutmu.model_files.onnx_files import load_model
from finn_lutmu.report.storage import write_report
from finn_lutmu.unit.source_files import checked_name
from finn_lutmu.util.build_folder import BuildFolder
from finn_lutmu.util.errors import LutmuError, suggest
from finn_lutmu.util.progress import warn


def built_op(node: onnx.NodeProto) -> Any:
    """The op of the back end, and with the name, that the build gave this unit."""
    built = onnx.NodeProto()
    built.CopyFrom(node)
    built.name = checked_name(notes_of(node).get("module", ""), "module")
    built.op_type = notes_of(node).get("module_type")
    built.domain = f"{OP_DOMAIN}.{built.op_type.rpartition('_')[2]}"
    return getCustomOp(built)


def is_rtl(op: Any) -> bool:
    return op.onnx_node.op_type.endswith("_rtl")


def open_build(root: Path, layers: list[str]) -> tuple[FinishedBuild, list[onnx.NodeProto]]:
    """A finished build, and those of its units that are named, or else all.

    An exact build has no units.
    """
    folder = BuildFolder(root)
    build = FinishedBuild(folder)
    nodes = {display_name(node): node for node in unit_nodes(build.model)}
    for name in layers:
        if not nodes:
            raise LutmuError(f"{root} has no LUT-MU for --layers to choose. Drop that option.")
        if name not in nodes:
            raise LutmuError(f"{root} has no LUT-MU named '{name}'. {suggest(name, nodes)}")
    for name, node in nodes.items():
        if (
            not notes_of(node).get("module")
            or not (folder.hardware / built_op(node).onnx_node.name).is_dir()
        ):
            raise LutmuError(
                f"{folder.hardware} has no sources for {name}. Build again, with step_hw_codegen "
                "before step_lutmu_report."
            )
    chosen = {*layers, *(name + ENCODER_SUFFIX for name in layers)} or nodes
    return build, [node for name, node in nodes.items() if name in chosen]


def partition_path(folder: BuildFolder) -> Path:
    return folder.hardware / "partition.onnx"


def read_partition(folder: BuildFolder) -> ModelWrapper | None:
    """The folded dataflow graph that the hardware was made from. Earlier releases kept none."""
    return load_model(path) if (path := partition_path(folder)).is_file() else None


@contextmanager
def unless_read_only(path: Path) -> Iterator[None]:
    """Around the writing of a check's results. A read-only build can still be checked."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
            raise
        warn(f"{path} is not updated, as the build is read-only.")


def save_report(report: dict[str, Any], folder: BuildFolder) -> None:
    with unless_read_only(folder.report):
        write_report(report, folder)
