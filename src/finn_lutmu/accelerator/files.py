"""Writes a design's folder: sources, memory files, a file list, a Vivado script and a manifest."""

import json
from importlib import resources
from pathlib import Path
from typing import Any

from finn_lutmu.accelerator.design import Design
from finn_lutmu.accelerator.plumbing import Buffer, Fifo
from finn_lutmu.accelerator.sizing import run_design
from finn_lutmu.accelerator.stage import Stage, Stream
from finn_lutmu.eda.templates import render
from finn_lutmu.unit import rtl_sources
from finn_lutmu.unit.source_files import checked_part
from finn_lutmu.util.atomic import atomic

TOP, MANIFEST, MANIFEST_VERSION = "lutmu_accelerator", "accelerator.json", 1
_PACKAGE = "finn_lutmu.custom_op_rtl"


def library() -> dict[str, str]:
    """The hand-written modules of the units, and of all else in a design."""
    folder = Path(str(resources.files(_PACKAGE))) / "accelerator"
    glue = {file.name: file.read_text(encoding="utf-8") for file in sorted(folder.glob("*.sv"))}
    return {**rtl_sources.library(), **glue}


def _is_wire(stage: Stage) -> bool:
    return isinstance(stage, Fifo) and not stage.size


def _top(design: Design) -> str:
    wires = {stream: f"in{place}_V" for place, stream in enumerate(design.inputs.values())}
    for stage in design.stages:
        for place, stream in enumerate(stage.outputs):
            wires[stream] = (
                wires[stage.inputs[0]] if _is_wire(stage) else f"{stage.name}_out{place}"
            )
    return render(
        _PACKAGE,
        "accelerator/top.v.j2",
        top=TOP,
        inputs=list(design.inputs.values()),
        outputs=list(design.outputs.values()),
        stages=[stage for stage in design.stages if not _is_wire(stage)],
        wires=wires,
    )


def _port(name: str, node: str, stream: Stream) -> dict[str, Any]:
    words = {"datatype": stream.datatype.name, "elements": stream.elements, "words": stream.words}
    return {"port": name, "node": node, **words}


def _manifest(design: Design) -> dict[str, Any]:
    return {
        "version": MANIFEST_VERSION,
        "top": TOP,
        "inputs": [_port(f"in{i}_V", *pair) for i, pair in enumerate(design.inputs.items())],
        "outputs": [_port(f"out{i}_V", *pair) for i, pair in enumerate(design.outputs.items())],
        "left_to_host": design.left_to_host,
        "cycles_per_frame": design.cycles,
        "latency_cycles": int(run_design(design, 1, design.cycles).frame_ends(design)[0]),
        "stages": [
            {"name": stage.name, "node": stage.node, "group": stage.group}
            | (
                {"words": stage.size, "width": stage.inputs[0].width}
                if isinstance(stage, Buffer)
                else {}
            )
            for stage in design.stages
            if not _is_wire(stage)
        ],
    }


def write_design(design: Design, folder: Path, part: str, clock_ns: float) -> None:
    files = library()
    for stage in (stage for stage in design.stages if not _is_wire(stage)):
        files |= stage.files()
    files[f"{TOP}.v"] = _top(design)
    sources = [name for name in files if not name.endswith(".dat")]
    script = {"top": TOP, "part": checked_part(part), "clock_ns": float(clock_ns)}
    files["files.f"] = "".join(f"{name}\n" for name in sources)
    files["vivado.tcl"] = render(_PACKAGE, "accelerator/vivado.tcl.j2", **script)
    files["clock.xdc"] = (
        f"create_clock -name ap_clk -period {float(clock_ns):.3f} [get_ports ap_clk]\n"
    )
    files[MANIFEST] = json.dumps(_manifest(design), indent=2) + "\n"
    with atomic(folder) as draft:
        draft.mkdir()
        for name, text in files.items():
            (draft / name).write_text(text, encoding="utf-8")
