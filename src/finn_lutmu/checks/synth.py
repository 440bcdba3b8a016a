"""`lutmu synth`: counts the cells of a build's RTL units, and adds them to its report."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from finn_lutmu.checks.verify import built_op, is_rtl, open_build
from finn_lutmu.eda import yosys
from finn_lutmu.eda.programs import find_yosys
from finn_lutmu.eda.tools import ToolFailure
from finn_lutmu.graph.layers import ENCODER_SUFFIX, display_name
from finn_lutmu.graph.performance import resources_of
from finn_lutmu.report.storage import write_report
from finn_lutmu.report.summary import REPORT_VERSION
from finn_lutmu.util.build_folder import BuildFolder
from finn_lutmu.util.errors import LutmuError


def _read_report(path: Path, names: list[str]) -> dict[str, Any]:
    try:
        report = json.loads(path.read_text(encoding="utf-8"))
        version, known = report["version"], {layer["name"] for layer in report["layers"]}
    except (OSError, ValueError, KeyError, TypeError):
        raise LutmuError(f"{path} is missing or damaged. Build again.") from None
    if version != REPORT_VERSION:
        raise LutmuError(f"{path} has version {version}, not {REPORT_VERSION}. Upgrade finn-lutmu.")
    if not known.issuperset(name.removesuffix(ENCODER_SUFFIX) for name in names):
        raise LutmuError(f"{path} is the report of another model. Build again.")
    return report


def synthesise_build(root: Path, layers: list[str]) -> Iterator[dict[str, Any]]:
    """Yield each unit's entry in the report, which is saved after every unit."""
    folder, (_, nodes) = BuildFolder(root), open_build(root, layers)
    ops = {display_name(node): built_op(node) for node in nodes}
    in_hls = [name for name, op in ops.items() if not is_rtl(op)]
    if len(in_hls) == len(ops) or (layers and in_hls):
        raise LutmuError(
            f"{root} has {', '.join(in_hls)} in HLS, which Yosys cannot read. "
            "Build with --backend rtl."
        )
    report = _read_report(folder.report, list(ops))
    find_yosys()  # fails early if there is none
    entries = {layer["name"]: layer for layer in report["layers"]}
    for name, op in ops.items():
        if name in in_hls:
            continue
        module = op.onnx_node.name
        if name not in entries:  # an encoder that stands apart is listed within its layer
            estimate = {**resources_of(op, report["hardware"]["part"]), "source": "estimate"}
            entries[name] = {"name": name, "node": module, "resources": estimate}
            entries[name.removesuffix(ENCODER_SUFFIX)]["encoder"] = entries[name]
        try:
            [cells] = yosys.synthesise(folder.hardware / module, [module])
        except ToolFailure as failure:
            raise ToolFailure(f"{name} as {module}: {failure}") from None
        entries[name]["synthesis"] = {**cells._asdict(), "source": "Yosys"}
        write_report(report, folder)
        yield entries[name]
