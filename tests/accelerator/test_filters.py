"""A filter, built for a tall frame from its trainable file."""

import json

import numpy as np
import pytest
import torch
from qonnx.core.datatype import DataType
from torch.nn import Sequential

import finn_lutmu
from finn_lutmu.accelerator import sizing
from finn_lutmu.accelerator.assemble import assemble
from finn_lutmu.accelerator.clamp import Clamp
from finn_lutmu.accelerator.sizing import run_design
from finn_lutmu.accelerator.stage import Stream
from finn_lutmu.estimate.constraints import Constraints
from finn_lutmu.estimate.network import estimate_network
from finn_lutmu.graph.frames import with_frame
from finn_lutmu.unit.definition import Activation
from tests.accelerator.builds import lutmu
from tests.accelerator.stage_bench import check_stage
from tests.cases import PART
from tests.transformations.test_frames import converted, pixels
from tests.user_networks import UserNetwork, Wired, convolution, entry, stage

pytestmark = pytest.mark.slow
FRAME = 170, 120


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A build at one pixel a clock, on frames of 8 x 8."""
    folder = tmp_path_factory.mktemp("filter")
    torch.manual_seed(0)
    body = Sequential(pixels(), stage(1, 2), stage(2, 2), convolution(2, 1))
    network = UserNetwork(lambda: Wired(lambda x, f: x - f(x) / 8, body), (1, 8, 8))
    np.save(
        folder / "x.npy", np.random.default_rng(0).integers(256, size=(64, 1, 8, 8), dtype="u1")
    )
    options = "--input-type", "UINT8", "--input-scale", 1 / 255, "--codebook-length", 2
    options += "--epochs", 0, "--backend", "rtl", "--target-fps", 10**8 // 64
    source = network.written(folder)[0]
    assert (
        lutmu("build", source, "--data", folder / "x.npy", *options, "--out", folder / "out") == 0
    )
    return folder / "out"


def test_a_filter_builds_for_another_frame_at_a_pixel_a_clock(trained, tmp_path):
    size = "x".join(map(str, FRAME))
    source = trained / "lutmu_trainable.onnx"
    assert lutmu("build", source, "--frame-size", size, "--out", tmp_path) == 0
    assert lutmu("verify", tmp_path) == 0
    manifest = json.loads((tmp_path / "accelerator/accelerator.json").read_text())
    simulated = json.loads((tmp_path / "report/lutmu.json").read_text())["accelerator"]
    assert simulated["cycles_per_frame"] == manifest["cycles_per_frame"] == np.prod(FRAME)
    assert simulated["latency_cycles"] == manifest["latency_cycles"]
    (port,) = manifest["outputs"]
    assert (port["datatype"], port["shape"], port["host_ops"]) == ("UINT8", [*FRAME, 1], [])

    # Three layers see three pixels far, so a corner of 5 x 5 is as in the frame that was trained.
    x = np.random.default_rng(1).integers(256, size=(1, 1, *FRAME), dtype="u1")
    large, small = finn_lutmu.load(tmp_path).predict(x), finn_lutmu.load(trained).predict
    assert np.array_equal(large[..., -5:, -5:], small(x[..., -8:, -8:])[..., -5:, -5:])


@pytest.mark.parametrize("kind", ["UINT3", "INT3"])
def test_a_clamp_clips(kind, tmp_path):
    kind, x = DataType[kind], np.arange(-16, 16)
    source, steps = Stream(DataType["INT5"], 2, 4), np.arange(kind.min(), kind.max()) + 1
    activation = Activation(steps[None], kind.min(), kind)
    assert Clamp.can_make(source, activation)
    assert not Clamp.can_make(source, Activation(steps[None] + 1, kind.min(), kind))
    check_stage(Clamp(source, activation), x, x.clip(kind.min(), kind.max()), tmp_path)


@pytest.mark.parametrize("cycles_a_pixel", [1, 3])
def test_sizes_from_a_few_rows_hold_for_all_rows(cycles_a_pixel, tmp_path, monkeypatch):
    """With no padding, some layers idle at a frame's edges, and could catch up there."""
    layers = stage(2, 4, padding=0), stage(4, 4, 5, padding=0), convolution(4, 2, stride=2)
    network = with_frame(converted(Sequential(entry(), *layers), (2, 8, 8), tmp_path), (701, 30))
    dataflow = estimate_network(network, Constraints(PART, 10, 701 * 30 * cycles_a_pixel)).dataflow
    sizing._known_sizes.cache_clear()
    periods = []
    monkeypatch.setattr(
        sizing,
        "run_design",
        lambda d, *rest, **k: periods.append(d.cycles) or run_design(d, *rest, **k),
    )
    design = assemble(dataflow)
    assert max(periods) < design.cycles / 4
    run = run_design(design, 5, design.cycles)
    assert not run.hangs
    assert (run.period, run.frame_ends(design)[0]) == (design.cycles, design.latency)
