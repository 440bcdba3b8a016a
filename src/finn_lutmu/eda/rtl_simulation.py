"""Runs vectors through the RTL of one op, and times them."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from finn_lutmu.eda import streams, verilator

_PATIENCE = 300  # far more cycles than a pipeline is deep, or a random stall is long


@dataclass(frozen=True)
class Measurement:
    steady: np.ndarray  # (vectors, outputs) at full rate
    stalled: np.ndarray  # the same with random stalls, after a reset in mid-stream
    intervals: np.ndarray  # cycles between the ends of successive vectors, at full rate
    latency: int  # cycles from the first word in to the last word of the first vector out


def cycles_per_vector(op: Any) -> int:
    return op.get_exp_cycles() // math.prod(op.get_normal_input_shape()[:-1])


def measure(project: Path, op: Any, x: np.ndarray, strict: bool = False) -> Measurement:
    """Stream x, of shape (vectors, inputs), through the op's module, linted if `strict`."""
    words = streams.pack_bytes(x, op.get_input_datatype(), op.get_folded_input_shape()[-1])
    words_out, per_word = op.get_folded_output_shape()[-2:]
    patience = 2 * cycles_per_vector(op) + _PATIENCE
    simulator = verilator.Simulator(project, op.onnx_node.name, 1, strict=strict)
    (trace,) = simulator.run(words, [len(x) * words_out], patience)
    steady, stalled = (
        streams.unpack(run, op.get_output_datatype(), per_word).reshape(len(x), -1)
        for run in (trace.steady, trace.stalled)
    )
    ends = trace.cycles[words_out - 1 :: words_out]
    return Measurement(steady, stalled, np.diff(ends), ends[0])
