"""The DMA of FINN's shell, against FINN's own insertion of it, and the notes for its driver."""

import json
import re
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from finn.transformation.fpgadataflow.insert_iodma import InsertIODMA
from qonnx.custom_op.registry import getCustomOp

import finn_lutmu
from finn_lutmu.building.board import with_board_limits, write_deploy_notes
from finn_lutmu.checks.builds import read_partition
from finn_lutmu.report.html import render_page
from finn_lutmu.report.terminal import render_report
from finn_lutmu.report.totals import with_totals
from finn_lutmu.util.build_folder import BuildFolder
from tests.accelerator.builds import exact_build, image_build, lookup_build

pytestmark = pytest.mark.slow


def limited(build, board):
    report = json.loads((build / "report/lutmu.json").read_text())
    return report, with_board_limits(
        report, read_partition(BuildFolder(build)), SimpleNamespace(), board
    )


def finns_cycles(build, bits):
    model = read_partition(BuildFolder(build)).transform(InsertIODMA(bits))
    return max(
        np.prod(op.get_nodeattr("numInputVectors"))
        * op.get_nodeattr("streamWidth")
        // op.get_nodeattr("intfWidth")
        for op in map(getCustomOp, model.get_nodes_by_op_type("IODMA_hls"))
    )


@pytest.mark.parametrize(("board", "bits"), [("Pynq-Z2", 64), ("ZCU104", 128), ("U250", 512)])
def test_the_dma_takes_the_cycles_of_finns_own(mlp, digits, board, bits):
    for build in lookup_build(mlp, digits), exact_build(mlp, digits):
        assert limited(build, board)[1]["hardware"]["dma"]["cycles"] == finns_cycles(build, bits)


def test_a_slow_dma_sets_the_frame_rate_and_a_fast_one_does_not(mlp, digits):
    build = lookup_build(mlp, digits)
    report = json.loads((build / "report/lutmu.json").read_text())
    report["hardware"]["lutmu"] |= {"cycles": 8, "frames_per_second": 12_500_000}
    partition = read_partition(BuildFolder(build))
    assert with_board_limits(report, partition, SimpleNamespace(), None) == report

    slow = with_board_limits(report, partition, SimpleNamespace(), "Pynq-Z2")
    assert slow["hardware"]["lutmu"]["frames_per_second"] == 100e6 / (64 * 32 / 64)
    for text in render_report(slow), render_page(with_totals(slow)):
        assert "3,125,000 frames/s" in text
        assert "--input-type UINT8" in text

    wide = with_board_limits(report, partition, SimpleNamespace(), "U250")
    assert wide["notes"][-1].startswith("On the U250, FINN's own ")

    before, fast = limited(build, "U250")
    assert (fast["hardware"]["lutmu"], fast["notes"]) == (
        before["hardware"]["lutmu"],
        before["notes"],
    )


@pytest.mark.parametrize("is_raw", [False, True])
def test_the_deploy_notes_code_gives_the_ports_values(is_raw, mlp, digits, tmp_path):
    build = exact_build(mlp, digits) if is_raw else image_build()
    x = np.load(digits)["x_test"] if is_raw else np.load(build.parent / "x.npy")
    out = shutil.copytree(build, tmp_path / "out")
    (out / "deploy").mkdir()
    write_deploy_notes(BuildFolder(out))
    text, names = (out / "deploy/README.md").read_text(), {}
    assert ("feed raw pixels" in text) != is_raw
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], names)
    fed = names["to_driver"](x).astype(np.uint8 if is_raw else np.float32)
    assert fed.tobytes() == finn_lutmu.load(out).pack(x).tobytes()
