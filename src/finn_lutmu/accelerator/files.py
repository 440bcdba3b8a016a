"""Writes a design's folder: its RTL, Vivado scripts, a manifest, a test bench and host code."""

import json
import math
import re
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from finn_lutmu.accelerator import host_code
from finn_lutmu.accelerator.design import Design
from finn_lutmu.accelerator.host import port_tensor, port_words
from finn_lutmu.accelerator.manifest import (
    MANIFEST,
    TOP,
    Manifest,
    describe_design,
    frames_in_flight,
    patience,
    tlast_module,
    with_host_side,
)
from finn_lutmu.accelerator.plumbing import Fifo
from finn_lutmu.accelerator.stage import Stage
from finn_lutmu.accelerator.vectors import made_up_inputs
from finn_lutmu.eda.templates import render
from finn_lutmu.eda.tools import FILE_LIST, TESTBENCH_FOLDER, in_compile_order
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.unit import rtl_sources
from finn_lutmu.unit.source_files import checked_name, checked_part
from finn_lutmu.util.atomic import write_texts

SAIF = "activity.saif"  # `lutmu synth --activity` writes it, and vivado.tcl reads it
SAIF_SCOPE = "testbench", "dut"

_PACKAGE = "finn_lutmu.custom_op_rtl"
_VECTOR_BYTES, _FEWEST_FRAMES, _MOST_FRAMES = 2**16, 2, 64  # in the test bench
_LITERAL_BYTES = 128  # tools limit the length of a number
# AMD's models and their global reset have a timescale, and xelab refuses a mix of files with one
# and without. Verilator cannot run those models, and would warn of users' files that have none.
_TIMESCALE = "`ifndef VERILATOR\n`timescale 1ns / 1ps\n`endif\n"


def library() -> dict[str, str]:
    """The hand-written modules of the units, and of all else in a design."""
    folder = Path(str(resources.files(_PACKAGE))) / "accelerator"
    glue = {file.name: file.read_text(encoding="utf-8") for file in sorted(folder.glob("*.sv"))}
    return {**rtl_sources.library(), **glue}


def _render(template: str, **values: Any) -> str:
    return render(_PACKAGE, f"accelerator/{template}.j2", **values)


def _is_wire(stage: Stage) -> bool:
    return isinstance(stage, Fifo) and not stage.size


def _rtl(design: Design, stages: list[Stage], manifest: Manifest) -> dict[str, str]:
    files = library()
    for stage in stages:
        files |= stage.files()
    wires = {stream: f"in{place}_V" for place, stream in enumerate(design.inputs.values())}
    for stage in design.stages:
        for place, stream in enumerate(stage.outputs):
            wires[stream] = (
                wires[stage.inputs[0]] if _is_wire(stage) else f"{stage.name}_out{place}"
            )
    for port in manifest["outputs"]:
        name = tlast_module(port["port"])
        files[f"{name}.v"] = _render("tlast.v", name=name, words=port["words"])
    shared = {"top": TOP, "inputs": manifest["inputs"], "outputs": manifest["outputs"]}
    files[f"{TOP}.v"] = _render(
        "top.v",
        **shared,
        stages=stages,
        wires=wires,
        results=[wires[stream] for stream in design.outputs.values()],
        tlast_module=tlast_module,
    )
    files[f"{TOP}_dma.v"] = _render(
        "dma_top.v", **shared, frames=frames_in_flight(manifest), lcm=math.lcm
    )
    return files


def _with_prefix(files: dict[str, str], prefix: str) -> dict[str, str]:
    """Rename every module and package, and the files that are named after them."""
    if not prefix:
        return files
    declaration = re.compile(r"^(?:module|package) (\w+)", re.MULTILINE)
    names = {name for text in files.values() for name in declaration.findall(text)}
    names |= {Path(name).stem for name in files}
    use = re.compile(rf"(?<!\w)(?<!finn-)(?:{'|'.join(sorted(names))})\b")
    return {prefix + name: use.sub(rf"{prefix}\g<0>", text) for name, text in files.items()}


def _scripts(manifest: Manifest, sources: list[str]) -> dict[str, str]:
    period = 1000 / manifest["clock_mhz"]
    return {
        FILE_LIST: "".join(f"{name}\n" for name in sources),
        "clock.xdc": f"create_clock -name ap_clk -period {period:.3f} [get_ports ap_clk]\n",
        "vivado.tcl": _render("vivado.tcl", **manifest, saif=SAIF, scope="/".join(SAIF_SCOPE)),
        "package_ip.tcl": _render("package_ip.tcl", **manifest),
    }


def _with_index(lines: list[str]) -> list[str]:
    """Lines of hex: first each given line's place in the result, in 32 bits, then each line once.

    A large frame repeats a small one, and so has few lines that differ.
    """
    step = _LITERAL_BYTES // 4
    starts = range(0, len(lines), step)
    places = {line: f"{place:08x}" for place, line in enumerate(dict.fromkeys(lines), len(starts))}
    return [
        *("".join(map(places.__getitem__, lines[at : at + step][::-1])) for at in starts),
        *places,
    ]


def _test_bench(manifest: Manifest, graph: BatchGraph) -> dict[str, str]:
    """Its vectors are in the source, so that it runs from any folder."""
    ports, name = [*manifest["inputs"], *manifest["outputs"]], f"{manifest['top']}_tb.sv"
    frame_bytes = sum(port["words"] * port["word_bytes"] for port in ports)
    frames = int(np.clip(_VECTOR_BYTES // frame_bytes, _FEWEST_FRAMES, _MOST_FRAMES))
    x = made_up_inputs(graph)[:frames]
    vectors = {}
    for port in ports:
        data = port_words(graph(x, port_tensor(graph, port)), port).tobytes()
        starts = range(0, len(data), _LITERAL_BYTES)
        vectors[port["port"]] = [data[at : at + _LITERAL_BYTES][::-1].hex() for at in starts]
    values = {"frames": len(x), "vectors": vectors, "literal_bytes": _LITERAL_BYTES}
    values["with_index"] = _with_index
    return {name: _render("testbench.sv", **manifest, **values, patience=patience(manifest))}


def design_files(
    design: Design,
    part: str,
    clock_ns: float,
    prefix: str | None = None,
    network: BatchGraph | None = None,
) -> dict[str, str]:
    """The text of each file, by its path in the design's folder.

    The test bench and the host code need the whole `network`.
    """
    prefix = checked_name(prefix, "module prefix").rstrip("_") + "_" if prefix else ""
    stages = [stage for stage in design.stages if not _is_wire(stage)]
    manifest = describe_design(design, stages, prefix)
    manifest |= {"part": checked_part(part), "clock_mhz": 1000 / clock_ns}
    files = _with_prefix(_rtl(design, stages, manifest), prefix)
    sources = in_compile_order(files)
    files |= _scripts(manifest, sources)
    for_simulation = rtl_sources.cell_models()
    if network:
        manifest = with_host_side(manifest, network)
        for_simulation |= _test_bench(manifest, network)
        files |= host_code.files(manifest)
    listed = [*(f"../{name}" for name in sources), *for_simulation]
    for_simulation[FILE_LIST] = "".join(f"{name}\n" for name in listed)
    files |= {f"{TESTBENCH_FOLDER}/{name}": text for name, text in for_simulation.items()}
    files |= {name: _TIMESCALE + files[name] for name in files if name.endswith((".v", ".sv"))}
    manifest["stages"] = manifest.pop("stages")  # the long list goes last
    return files | {MANIFEST: json.dumps(manifest, indent=2) + "\n"}


def write_design(design: Design, folder: Path, part: str, clock_ns: float) -> None:
    """The hardware alone, for a design that is not a build's."""
    write_texts(folder, design_files(design, part, clock_ns))
