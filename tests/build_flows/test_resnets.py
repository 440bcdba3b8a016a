import json

import numpy as np
import pytest
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.accelerator.vectors import made_up_inputs
from finn_lutmu.build_flows import resnets
from finn_lutmu.build_flows.flow import FlowOptions, prepare_flow
from finn_lutmu.build_flows.resnet9 import RESNET9_FLOW
from finn_lutmu.cli import main
from finn_lutmu.config import LutmuConfig
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.util.errors import LutmuError


def build(flow, out, digits, *options):
    size = "16" if flow == "resnet9" else "32"
    sizes = ["--width", "8", "--image-size", size, "--data", str(digits), "--out", str(out)]
    assert main(["build", flow, *sizes, *options]) == 0
    return json.loads((out / "report/lutmu.json").read_text())


def assert_pruned_equals_unpruned(out):
    paths = "lutmu_model.onnx", "lutmu_trainable.onnx"
    graphs = [BatchGraph(ModelWrapper(str(out / path))) for path in paths]
    pruned, whole = (graph(made_up_inputs(graphs[0])[:16]) for graph in graphs)
    assert np.array_equal(pruned, whole)
    assert pruned.std(axis=0).max() > 0


@pytest.mark.slow
def test_resnet9_trains_builds_and_verifies(digits, tmp_path):
    (tmp_path / "digits.yaml").write_text("flip: false\nshift_pixels: 0\nfit_rows: 8192\nepochs: 4")
    report = build(
        "resnet9", tmp_path, digits, "--base-epochs", "3", "--config", str(tmp_path / "digits.yaml")
    )
    assert [layer["replaced"] for layer in report["layers"]] == [False, *[True] * 7, False]
    assert report["training"]["kept"] > report["training"]["fitted"]
    assert report["accuracy"]["lutmu"] > 0.5
    assert report["hardware"]["lutmu"]["frames_per_second"] >= 6565
    assert_pruned_equals_unpruned(tmp_path)
    assert main(["verify", str(tmp_path), "--layers", "MVAU_1,MVAU_4"]) == 0


@pytest.mark.slow
def test_a_goal_shrinks_the_papers_form_after_the_long_preset(digits, tmp_path):
    (tmp_path / "quick.yaml").write_text("fit_rows: 512\nepochs: 1\nmax_lut: 500000")
    options = "--preset", "long", "--base-epochs", "0", "--config", str(tmp_path / "quick.yaml")
    report = build("resnet9", tmp_path, digits, *options, "--width", "4", "--image-size", "8")
    runs = sorted(path.name.rsplit("-", 1)[0] for path in tmp_path.glob("checkpoints/*.pt"))
    assert runs == ["fine-tune", "fine-tune", "resumed-1"]
    assert report["goal"]["budget"] == {"lut": 500_000}


@pytest.mark.parametrize(
    ("preset", "given", "budget"),
    [
        ("compact", {}, (80_000, None)),
        ("compact", {"max_dsp": 5}, (None, 5)),
        ("small", {}, (20_000, None)),
    ],
)
def test_a_preset_cuts_a_narrow_base_to_its_goal_or_to_yours(
    preset, given, budget, digits, tmp_path
):
    config = LutmuConfig(data=digits, **given)
    run = prepare_flow(RESNET9_FLOW, FlowOptions(preset=preset), config, tmp_path)
    assert (run.config.max_area, run.config.max_dsp) == budget
    assert run.setup.recipe.epochs + run.config.epochs == 120
    assert run.new_network()[1].weight.shape[0] == 24


@pytest.mark.parametrize(("given", "goals"), [({}, []), ({"max_lut": 900}, [900])])
def test_a_goal_waits_for_the_runs_of_the_long_preset(given, goals, digits, tmp_path):
    config = LutmuConfig(data=digits, **given)
    run = prepare_flow(RESNET9_FLOW, FlowOptions(preset="long", image_size=8), config, tmp_path)
    builds = [run.config, *run.later]
    assert [run.setup.recipe.epochs, *(build.epochs for build in builds[:2])] == [8, 14, 30]
    assert [build.max_lut for build in builds] == [None, None, *goals]


def test_the_long_preset_is_refused_where_it_cannot_run(digits, tmp_path, monkeypatch):
    arguments = FlowOptions(preset="long"), LutmuConfig(data=digits), tmp_path
    with pytest.raises(LutmuError, match="resnet18 has no long preset"):
        prepare_flow(resnets.RESNET18_FLOW, *arguments)
    monkeypatch.setenv("WORLD_SIZE", "2")
    with pytest.raises(LutmuError, match="torchrun can run only one"):
        prepare_flow(RESNET9_FLOW, *arguments)


@pytest.mark.slow
def test_the_papers_layers_are_replaced(digits, tmp_path):
    """ResNet-50 takes FINN too many minutes for a test; the next test has its blocks."""
    flow, codebooks = "resnet18", [9, 9, 9, 9, 9, 1, 18]
    (tmp_path / "quick.yaml").write_text("fit_rows: 512\nepochs: 0")
    options = "--base-epochs", "0", "--target-fps", "50000", "--config", tmp_path / "quick.yaml"
    report = build(flow, tmp_path, digits, *map(str, options))
    replaced = [layer["codebooks"] for layer in report["layers"] if layer["replaced"]]
    assert sorted(replaced) == sorted(codebooks)
    assert all(layer["node"] for layer in report["layers"])
    assert_pruned_equals_unpruned(tmp_path)


@pytest.mark.slow
def test_bottleneck_blocks_gain_from_fine_tuning(digits, tmp_path, monkeypatch):
    """ResNet-50's flow, cut to three blocks: a projection, an identity and a strided shortcut."""
    monkeypatch.setitem(resnets._BLOCKS, "resnet50", (2, 1))
    monkeypatch.setitem(resnets._SHORTER_LENGTHS, "resnet50", ((4, 4, 8, 4), (8,) * 3, (8,) * 4))
    (tmp_path / "digits.yaml").write_text("flip: false\nshift_pixels: 0\nfit_rows: 4096\nepochs: 3")
    options = "--base-epochs", "4", "--backend", "rtl", "--config", str(tmp_path / "digits.yaml")
    options += "--target-fps", "50000"
    report = build("resnet50", tmp_path, digits, *options)
    assert [layer["replaced"] for layer in report["layers"]] == [False, *[True] * 11, False]
    assert [layer["codebooks"] for layer in report["layers"][1:5]] == [2, 2, 9, 2]  # in this order
    assert report["training"]["kept"] > report["training"]["fitted"] + 0.1
    assert_pruned_equals_unpruned(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "stated", "batches"),
    [(1000, None, (64, None)), (14_000, None, (256, 128)), (1000, 96, (96, None))],
)
def test_batches_are_as_stated_or_large_for_many_small_images(tmp_path, count, stated, batches):
    pixels = np.random.default_rng(0).integers(0, 256, (count, 8, 8), dtype=np.uint8)
    labels = np.arange(count) % 2
    np.savez(tmp_path / "noise.npz", x_train=pixels, y_train=labels, x_test=pixels, y_test=labels)
    options = FlowOptions(width=8, image_size=32, base_batch_size=stated)
    config = LutmuConfig(data=tmp_path / "noise.npz")
    run = prepare_flow(resnets.RESNET18_FLOW, options, config, tmp_path)
    assert (run.setup.recipe.batch_size, run.config.batch_size) == batches


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sfc --width 8", "--width does not apply to sfc"),
        ("resnet9 --image-size 30", "multiple of 8"),
        ("resnet18 --image-size 16", "Give 32 or more"),
        ("resnet18 --pretrained --width 8", "Drop --width"),
        ("sfc --base-batch-size 1", "Give 2 or more"),
        ("sfc --layers MVAU_9", "no layer named 'MVAU_9'"),
    ],
)
def test_bad_flow_options_are_refused_before_training(arguments, message, tmp_path, capsys):
    assert main(["build", *arguments.split(), "--out", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err
    assert not list(tmp_path.glob("checkpoints/*"))


@pytest.mark.parametrize(("preset", "lengths"), [(None, [4, 8, 16]), ("paper", [8, 16, 32])])
def test_only_the_papers_preset_has_resnet50s_long_codebooks(preset, lengths):
    overrides = resnets.RESNET50_FLOW.setup(FlowOptions(preset=preset)).config.overrides
    assert [overrides[f"MVAU_{i}"].codebook_length for i in (1, 5, 15)] == lengths
