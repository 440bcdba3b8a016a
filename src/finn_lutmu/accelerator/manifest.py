"""accelerator.json: what a design's ports carry, its stages, and its timing."""

import json
import math
from pathlib import Path
from typing import Any

from qonnx.core.datatype import DataType

from finn_lutmu.accelerator import host
from finn_lutmu.accelerator.design import Design
from finn_lutmu.accelerator.dma import beat_bytes, dma_cycles
from finn_lutmu.accelerator.plumbing import Buffer
from finn_lutmu.accelerator.stage import Stage, Stream
from finn_lutmu.eda.streams import word_bytes
from finn_lutmu.eda.tools import FILE_LIST
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.migrations.reports import current_manifest
from finn_lutmu.tasks.input_port import data_record
from finn_lutmu.unit.source_files import checked_name
from finn_lutmu.util.errors import LutmuError

TOP, MANIFEST, MANIFEST_VERSION = "lutmu_accelerator", "accelerator.json", 3
Manifest = dict[str, Any]

_FROM_THE_DATA = (
    *("task", "class_names", "stored_range"),
    *("input_columns", "target_columns", "categories"),
)


def tlast_module(port: str) -> str:
    return f"{TOP}_{port}_tlast"


def _port(name: str, node: str, stream: Stream) -> host.Port:
    return {
        "port": name,
        "node": node,
        "datatype": stream.datatype.name,
        "bits": stream.bits,
        "elements": stream.elements,
        "words": stream.words,
        "word_bytes": word_bytes(stream.datatype, stream.elements),
        "dma_word_bytes": beat_bytes(stream),
    }


def _stage(stage: Stage, prefix: str) -> dict[str, Any]:
    entry: dict[str, Any] = {"name": prefix + stage.name, "node": stage.node, "group": stage.group}
    if isinstance(stage, Buffer):
        entry |= {"words": stage.size, "width": stage.inputs[0].width}
    return entry


def describe_design(design: Design, stages: list[Stage], prefix: str) -> Manifest:
    """All that follows from the hardware alone. `stages` are those that have a module."""
    outputs = [_port(f"out{i}_V", *pair) for i, pair in enumerate(design.outputs.items())]
    counters = [
        {"name": prefix + tlast_module(port["port"]), "node": port["port"], "group": "glue"}
        for port in outputs
    ]
    return {
        "version": MANIFEST_VERSION,
        "top": prefix + TOP,
        "dma_top": f"{prefix}{TOP}_dma",
        "module_prefix": prefix,
        "inputs": [_port(f"in{i}_V", *pair) for i, pair in enumerate(design.inputs.items())],
        "outputs": outputs,
        "left_to_host": design.left_to_host,
        "cycles_per_frame": design.cycles,
        "dma_cycles_per_frame": dma_cycles(design),
        "latency_cycles": design.latency,
        "stages": [*(_stage(stage, prefix) for stage in stages), *counters],
    }


def with_host_side(manifest: Manifest, graph: BatchGraph) -> Manifest:
    """The manifest with what its ports mean in the whole network."""
    record = data_record(graph.model)
    described = {
        side: [port | host.describe_port(graph, port) for port in manifest[side]]
        for side in ("inputs", "outputs")
    }
    return {
        **manifest,
        **described,
        **{key: record.get(key) for key in _FROM_THE_DATA},
    }


def frames_in_flight(manifest: Manifest) -> int:
    return math.ceil(manifest["latency_cycles"] / manifest["cycles_per_frame"])


def patience(manifest: Manifest) -> int:
    """The cycles without a transfer after which a simulation counts as hung."""
    return 16 * (manifest["latency_cycles"] + manifest["cycles_per_frame"])


def _checked(manifest: Manifest) -> Manifest:
    """With the size of each port's words. Raises if simulation could not use it."""
    for name in (manifest["top"], *(stage["name"] for stage in manifest["stages"])):
        checked_name(name, "module")
    (entry,), counts = manifest["inputs"], [manifest["cycles_per_frame"], len(manifest["outputs"])]
    for port in (entry, *manifest["outputs"]):
        checked_name(port["port"], "port")
        port["word_bytes"] = word_bytes(DataType[port["datatype"]], port["elements"])
        counts += [port["elements"], port["words"], len(port["node"])]
    if not all(isinstance(n, int) and n > 0 for n in (*counts, 1 + manifest["latency_cycles"])):
        raise ValueError("a count is not a positive integer")
    if dma_top := manifest["dma_top"]:
        checked_name(dma_top, "module")
    return manifest


def read_manifest(folder: Path) -> Manifest | None:
    """The description of a whole design, of any version so far, or None if the build has none."""
    path = folder / MANIFEST
    if not (path.exists() or (folder / FILE_LIST).exists()):  # the folder may hold a user's files
        return None
    try:
        manifest = json.loads(path.read_text(encoding="utf-8"))
        if manifest["version"] not in range(1, MANIFEST_VERSION + 1):
            raise LutmuError(f"{path} has version {manifest['version']}. Upgrade finn-lutmu.")
        return _checked(current_manifest(manifest))
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        raise LutmuError(f"{path} is missing or damaged. Build again.") from None


def require_manifest(folder: Path) -> Manifest:
    if (manifest := read_manifest(folder)) is None:
        raise LutmuError(f"there is no whole design at {folder}. Build with --backend rtl.")
    return manifest
