"""Sliding windows: their values and cycles in Verilator, and their rate for any geometry."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from qonnx.core.datatype import DataType

from finn_lutmu.accelerator.design import Design
from finn_lutmu.accelerator.files import write_design
from finn_lutmu.accelerator.manifest import TOP
from finn_lutmu.accelerator.plumbing import Fork
from finn_lutmu.accelerator.sizing import run_design, size_buffers
from finn_lutmu.accelerator.stage import Stream
from finn_lutmu.accelerator.windows import Window
from finn_lutmu.eda import streams, verilator
from finn_lutmu.graph.axes import Axis, cycles_whole
from tests.cases import PART

KIND, CHANNELS, FRAMES = DataType["UINT4"], 2, 6


def design_of(geometries):
    """One input, and an output with the whole windows of each geometry."""
    rows, columns = geometries[0]
    source = Stream(KIND, CHANNELS, rows.size * columns.size)
    design = Design(source.words, inputs={"in": source}, node="windows")
    copies = [source]
    if len(geometries) > 1:
        design.add(fork := Fork(source, len(geometries)))
        copies = fork.outputs
    for place, (stream, axes) in enumerate(zip(copies, geometries, strict=True)):
        design.outputs[f"out:{place}"] = design.whole_windows(Window(stream, *axes))
    size_buffers(design)
    return design


def windows_of(x, rows, columns):
    padded = np.pad(x, [(0, 0), rows[1:3], columns[1:3], (0, 0)])
    spans = [(axis.kernel - 1) * axis.dilation + 1 for axis in (rows, columns)]
    views = np.lib.stride_tricks.sliding_window_view(padded, spans, (1, 2))
    taken = views[:, :: rows.stride, :: columns.stride, :, :: rows.dilation, :: columns.dilation]
    return np.moveaxis(taken, 3, 5)


def check_in_verilator(geometries, folder):
    design, (rows, columns) = design_of(geometries), geometries[0]
    write_design(design, folder / "design", PART, 10)
    x = np.random.default_rng(0).integers(1, 16, (FRAMES, rows.size, columns.size, CHANNELS))
    outputs = list(design.outputs.values())
    counts = [FRAMES * stream.words for stream in outputs]
    words = streams.pack_bytes(x, KIND, CHANNELS)
    simulator = verilator.Simulator(folder / "design", TOP, len(counts), strict=True)
    traces = simulator.run(words, counts, 2000)
    run = run_design(design, FRAMES, 0)
    for axes, stream, trace in zip(geometries, outputs, traces, strict=True):
        for got in (trace.steady, trace.stalled):
            values = streams.unpack(got, KIND, stream.elements)
            assert np.array_equal(values.ravel(), windows_of(x, *axes).ravel()), axes
        assert list(trace.cycles) == run.schedule[run.ports[stream].taken].tolist(), axes


@pytest.mark.slow
def test_windows_equal_numpy_and_keep_their_timing_rules(tmp_path):
    shapes = [  # padding before and after, kernel, stride, dilation
        ((1, 1, 3, 1, 1), (1, 1, 3, 1, 1)),
        ((0, 0, 3, 2, 1), (3, 3, 7, 2, 1)),
        ((1, 1, 2, 1, 2), (6, 6, 3, 1, 6)),
        ((4, 0, 3, 1, 2), (0, 3, 2, 1, 3)),
        ((2, 2, 4, 2, 1), (3, 2, 2, 1, 1)),
        ((1, 2, 1, 1, 1), (0, 0, 1, 3, 1)),
    ]
    check_in_verilator([(Axis(6, *rows), Axis(7, *columns)) for rows, columns in shapes], tmp_path)


@pytest.mark.slow
def test_overlapping_pools_take_a_pixel_a_clock(tmp_path):
    kind, axes = DataType["INT4"], (Axis(6, 1, 1, 3), Axis(7, 2, 2, 5, 2))
    design = Design(42, inputs={"in": (source := Stream(kind, CHANNELS, 42))}, node="pools")
    design.add(fork := Fork(source, 2))
    for sums, stream in enumerate(fork.outputs):
        design.outputs[f"out:{sums}"] = design.pooled(Window(stream, *axes), bool(sums))
    size_buffers(design)
    write_design(design, tmp_path / "design", PART, 10)
    x = np.random.default_rng(0).integers(-8, 8, (FRAMES, 6, 7, CHANNELS))
    words, counts = streams.pack_bytes(x, kind, CHANNELS), [FRAMES * 24] * 2
    traces = verilator.Simulator(tmp_path / "design", TOP, 2, strict=True).run(words, counts, 2000)
    for pool, stream, trace in zip((np.max, np.sum), design.outputs.values(), traces, strict=True):
        values = streams.unpack(trace.stalled, stream.datatype, CHANNELS)
        assert np.array_equal(values.ravel(), pool(windows_of(x, *axes), (3, 4)).ravel())
        assert set(np.diff(trace.cycles[23::24])) == {42}


@st.composite
def axes(draw):
    sizes = (1, 9), (0, 6), (0, 6), (1, 5), (1, 3), (1, 3)
    axis = Axis(*(draw(st.integers(*limits)) for limits in sizes))
    assume(axis.windows > 0)
    return axis


@settings(max_examples=60, deadline=None, derandomize=True)
@given(axes(), axes())
def test_frames_follow_each_other_with_no_gap(rows, columns):
    design = design_of([(rows, columns)])
    run = run_design(design, 40, design.cycles)
    assert not run.hangs
    assert run.period == design.cycles == cycles_whole(rows, columns)
    if all(axis.before + axis.after < axis.span for axis in (rows, columns)):
        assert design.cycles == rows.size * columns.size
