"""Runs frames through a whole design in Verilator, and holds them against the Python graph."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from qonnx.core.datatype import DataType

from finn_lutmu.eda import streams, verilator
from finn_lutmu.eda.tools import ToolFailure
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.layers import lasting_name
from finn_lutmu.util.errors import LutmuError

_FEWEST_FRAMES, _CYCLES, _MOST_FRAMES = 4, 4000, 256
_OPTIMISED_FROM_CYCLES = 60_000


class Simulated(NamedTuple):
    frames: int
    cycles_per_frame: int  # between the ends of the last frames, with inputs always at hand
    latency_cycles: int  # from the first word in to the last word of the first frame out


def require_equal(
    expected: np.ndarray, actual: np.ndarray, when: str = "", of: str = "sample"
) -> None:
    wrong = np.argwhere(expected != actual)
    if len(wrong):
        first = tuple(wrong[0])
        raise ToolFailure(
            f"{when}{len(wrong)} of {expected.size} outputs differ; the first is output "
            f"{first[-1]} of {of} {first[0]}, {actual[first]:g} where Python has "
            f"{expected[first]:g}"
        )


def _tensor(graph: BatchGraph, port: dict[str, Any]) -> str:
    name, _, output = port["node"].partition(":")
    for op in graph.ops:
        if op.node.domain and lasting_name(op.node) == name:
            return op.outputs[int(output)] if output else op.inputs[0]
    raise LutmuError(f"the whole design is of another model, which has a node {name}. Build again.")


def simulate_design(
    folder: Path, manifest: dict[str, Any], graph: BatchGraph, samples: np.ndarray
) -> Simulated:
    """Raises ToolFailure if the sources are not clean, hang, or compute something else."""
    promised, (entry,), exits = (
        manifest["cycles_per_frame"],
        manifest["inputs"],
        manifest["outputs"],
    )
    filling = math.ceil(manifest["latency_cycles"] / promised)
    frames = max(_FEWEST_FRAMES, filling + 2, min(_MOST_FRAMES, _CYCLES // promised))
    x = np.resize(samples, (frames, *samples.shape[1:]))
    words = streams.pack(
        graph(x, _tensor(graph, entry)), DataType[entry["datatype"]], entry["elements"]
    )
    verilator.lint(folder, manifest["top"])
    counts, patience = (
        [frames * port["words"] for port in exits],
        16 * (manifest["latency_cycles"] + promised),
    )
    optimised = frames * promised > _OPTIMISED_FROM_CYCLES
    traces = verilator.simulate(folder, manifest["top"], words, counts, patience, optimised)
    for port, trace in zip(exits, traces, strict=True):
        expected = graph(x, _tensor(graph, port)).reshape(frames, -1)
        for run, when in ((trace.steady, ""), (trace.stalled, "with stalls and a reset, ")):
            actual = streams.unpack(run, DataType[port["datatype"]], port["elements"])
            require_equal(expected, actual.reshape(frames, -1), when, "frame")
    ends = np.max(
        [t.cycles[p["words"] - 1 :: p["words"]] for p, t in zip(exits, traces, strict=True)], axis=0
    )
    return Simulated(frames, math.ceil(np.diff(ends[frames // 2 - 1 :]).mean()), int(ends[0]))
