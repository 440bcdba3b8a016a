"""What FINN builds without the plugin, it builds with it, and all else stays as FINN makes it."""

import json
from typing import NamedTuple

import numpy as np
import pytest
from finn.builder import build_dataflow_config as configs
from finn.builder.build_dataflow_steps import build_dataflow_step_lookup
from onnx import helper
from qonnx.core.datatype import DataType
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.transformation.insert_topk import InsertTopK
from torch import nn

from finn_lutmu import LutmuConfig, add_lutmu_steps
from finn_lutmu.building.builder import run_builder
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.constants import runnable
from finn_lutmu.graph.rewriter import attributes_of
from tests import user_networks as parts
from tests.cases import PART

ESTIMATES = configs.estimate_only_dataflow_steps
SIZES = (16, 8), (8, 12), (4, 8), (5, 4)
FOLDING = {f"MVAU_hls_{n}": {"PE": pe, "SIMD": simd} for n, (pe, simd) in enumerate(SIZES)}
STYLES = {f"MVAU_{n}": {"preferred_impl_style": "hls"} for n in range(4)}


def give_class(model, cfg):
    return model.transform(InsertTopK(k=1))


def take_pixels(model, cfg):
    first, entry = model.graph.node[0], model.graph.input[0].name
    model.set_initializer("full", np.float32(255).reshape(1))
    model.set_tensor_shape("scaled", model.get_tensor_shape(entry))
    first.input[0] = "scaled"
    model.graph.node.insert(0, helper.make_node("Div", [entry, "full"], ["scaled"]))
    model.set_tensor_datatype(entry, DataType["INT16"])
    return model


def own_streamlining(model, cfg):
    return build_dataflow_step_lookup["step_streamline"](model, cfg)


class Script(NamedTuple):
    finn: dict
    folding: dict | None = None
    styles: dict | None = None
    ours: dict = {}  # noqa: RUF012
    images: bool = False


SCRIPTS = {
    "files that name the argmax, and nodes of an older FINN": Script(
        {"steps": [give_class, *ESTIMATES], "verify_steps": ["finn_onnx_python"]},
        {**FOLDING, "LabelSelect_hls_0": {"PE": 2}, "_note": "by hand"},
        {**STYLES, "LabelSelect_0": {}, "StreamingMaxPool_0": {"preferred_impl_style": "hls"}},
    ),
    "defaults for all nodes, and a step that changes the input": Script(
        {"steps": [*ESTIMATES[:2], take_pixels, *ESTIMATES[2:]], "standalone_thresholds": True},
        {"Defaults": {"PE": [2, "all"], "resType": ["lut", ["MVAU_hls"]]}},
        STYLES,
    ),
    "a frame rate, its own streamlining, and units in RTL": Script(
        {
            "steps": [*ESTIMATES[:2], own_streamlining, *ESTIMATES[3:]],
            "target_fps": 2_000_000,
            "mvau_wwidth_max": 80,
        },
        ours={"backend": "rtl"},
    ),
    "convolutions that end in a feature map": Script(
        {"steps": configs.default_build_dataflow_steps[:12], "target_fps": 20_000},
        {"ConvolutionInputGenerator_rtl_1": {"SIMD": 4}, "MVAU_hls_0": {"PE": 2, "SIMD": 3}},
        ours={"codebook_length": 4},
        images=True,
    ),
}


def convolutions(folder):
    def make():
        stages = parts.stage(2, 8), parts.stage(8, 8), nn.MaxPool2d(2)
        return nn.Sequential(parts.entry(), *stages, parts.convolution(8, 2, 1))

    return parts.UserNetwork(make, (2, 8, 8)).written(folder)[:2]


def build(script, source, folder, config=None):
    files = {"folding_config_file": script.folding, "specialize_layers_config_file": script.styles}
    paths = {option: folder.parent / f"{option}.json" for option in files if files[option]}
    for option, path in paths.items():
        path.write_text(json.dumps(files[option]))
    cfg = configs.DataflowBuildConfig(
        output_dir=str(folder),
        fpga_part=PART,
        generate_outputs=["estimate_reports"],
        **script.finn,
        **paths,
    )
    run_builder(source, add_lutmu_steps(cfg, config) if config else cfg)
    names = "dataflow_parent", "step_generate_estimate_reports"
    return [ModelWrapper(str(folder / f"intermediate_models/{name}.onnx")) for name in names]


def settings(node):
    """Sums of a table have a range of their own, and so have the thresholds behind them."""
    ignored = ("lutmu_", *["inputDataType", "weightDataType"] * ("Thresholding" in node.op_type))
    return {k: v for k, v in attributes_of(node).items() if not k.startswith(ignored)}


@pytest.mark.slow
@pytest.mark.parametrize("name", SCRIPTS)
def test_all_but_the_replaced_layers_stays_as_finn_makes_it(
    name, mlp, digits, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    script = SCRIPTS[name]
    with np.load(digits) as data:
        source, x = convolutions(tmp_path) if script.images else (mlp, data["x_train"][:, None])
    np.save("input.npy", probe := np.float32(x[:2] / 255))
    np.save("expected_output.npy", runnable(ModelWrapper(str(source)))(probe).argmax(1)[:, None])
    config = LutmuConfig(data=x[:300], epochs=0, prune=False, **script.ours)
    finns_host, finns = build(script, source, tmp_path / "finn")
    our_host, ours = build(script, source, tmp_path / "ours", config)

    assert [n.op_type for n in our_host.graph.node] == [n.op_type for n in finns_host.graph.node]
    pairs = list(zip(finns.graph.node, ours.graph.node, strict=True))
    kept = [(theirs, node) for theirs, node in pairs if not node.op_type.startswith("LUTMU")]
    assert len(kept) < len(pairs)
    for theirs, node in kept:
        assert (node.op_type, settings(node)) == (theirs.op_type, settings(theirs))

    def read(build, report):
        return json.loads((tmp_path / build / f"report/{report}.json").read_text())

    cycles = [max(read(build, "estimate_layer_cycles").values()) for build in ("finn", "ours")]
    assert cycles[1] <= max(cycles[0], 1e8 / script.finn.get("target_fps", np.inf))
    luts = read("finn", "estimate_layer_resources")["total"]["LUT"]
    assert read("ours", "lutmu")["hardware"]["mvau"]["lut"] == pytest.approx(luts, abs=len(pairs))
    checks = [sorted(p.name for p in tmp_path.glob(f"{b}/*/verify_*")) for b in ("finn", "ours")]
    assert checks[0] == checks[1]


@pytest.mark.slow
def test_a_network_that_finn_cannot_build_keeps_its_argmax_and_its_checks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    network = parts.ACCEPTED["residual adds after one shared quantiser"]
    source, x, (scores,) = network.written(tmp_path)
    np.save("input.npy", x[:2])
    np.save("expected_output.npy", scores[:2].argmax(1)[:, None])
    checks = ["finn_onnx_python", "streamlined_python"]
    script = Script({"steps": [give_class, *ESTIMATES], "target_fps": 1000, "verify_steps": checks})
    _, ours = build(script, source, tmp_path / "out", LutmuConfig(data=x, epochs=0))
    assert ours.get_metadata_prop("lutmu_conversion") == "plugin"
    assert ours.graph.node[-1].op_type == "LabelSelect_hls"
    assert {path.stem for path in tmp_path.glob("out/*/verify_*")} == {
        f"verify_{check}_{sample}_SUCCESS" for check in checks for sample in range(2)
    }
    exact = ModelWrapper(str(tmp_path / "out/intermediate_models/lutmu_exact_network.onnx"))
    assert np.mean(BatchGraph(exact)(x)[:, 0] == scores.argmax(1)) > 0.95
