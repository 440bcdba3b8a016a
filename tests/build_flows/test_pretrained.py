"""`--pretrained` from end to end, with a tiny float ResNet in the place of timm's."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from finn.builder.build_dataflow_config import DataflowBuildConfig
from PIL import Image
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp
from safetensors.torch import save_file
from torch.nn import functional

import finn_lutmu
from finn_lutmu.build_flows import pretrained, resnets
from finn_lutmu.build_flows.flow import FlowOptions, prepare_flow
from finn_lutmu.building.builder import run_builder
from finn_lutmu.cli import main
from finn_lutmu.config import LutmuConfig
from finn_lutmu.finetune import block_schedule
from finn_lutmu.graph.constants import runnable
from finn_lutmu.model_files.onnx_files import load_model
from tests.cases import PART

pytestmark = pytest.mark.slow
STATED = {"interpolation": "bicubic", "crop_pct": 1.0, "mean": [0.3] * 3, "std": [0.4, 0.3, 0.2]}


@pytest.fixture(scope="module")
def timm(digits, tmp_path_factory):
    """The trained network, with images as (samples, 3, 32, 32) from 0 to 1 and their labels."""
    hub, stored = tmp_path_factory.mktemp("hub"), np.load(digits)
    x = torch.tensor(stored["x_train"]).float().view(-1, 1, 8, 8)
    x = functional.interpolate(x, 32, mode="bilinear").round().expand(-1, 3, -1, -1) / 255
    y = torch.tensor(stored["y_train"]).long()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pretrained, "_fetched", lambda repository, name: hub / name)
        patch.setattr(resnets, "_FULL_WIDTH", 8)
        patch.setattr(resnets, "_IMAGENET_CLASSES", 10)
        patch.setitem(resnets._BLOCKS, "resnet18", (1, 1))
        patch.setitem(resnets._CODEBOOK_LENGTHS, "resnet18", ((4, 4),))
        patch.setattr(block_schedule, "_SMALLEST_CROP", 16)
        (hub / "config.json").write_text(json.dumps({"pretrained_cfg": STATED}))
        torch.manual_seed(0)
        layers = pretrained.FloatLayers(pretrained.preprocessing_of("timm"))
        network = resnets.ResNet("resnet18", 10, 8, layers)
        optimiser = torch.optim.Adam(network.parameters(), 0.02)
        for rows in torch.randint(len(x), (120, 32)):
            optimiser.zero_grad()
            functional.cross_entropy(network(x[rows]), y[rows]).backward()
            optimiser.step()
        save_file(network.state_dict(), hub / "model.safetensors")
        yield network.eval(), x, y


def test_unlabelled_photographs_are_enough_and_a_stopped_run_goes_on(timm, tmp_path, capfd):
    network, x, _ = timm
    (photos := tmp_path / "photos").mkdir()
    pixels = (255 * x).round().byte().permute(0, 2, 3, 1).numpy()
    for number, image in enumerate(pixels[:400]):
        Image.fromarray(image).save(photos / f"{number}.png")
    (tmp_path / "quick.yaml").write_text("fit_rows: 4096\nepochs: 4\nflip: false")
    out, options = tmp_path / "out", ["--config", tmp_path / "quick.yaml", "--data", photos]
    options += ["--pretrained", "--image-size", 32, "--target-fps", 50_000, "--out", out]

    def built():
        assert main(["build", "resnet18", *map(str, options)]) == 0
        return finn_lutmu.load(out).predict(pixels[400:700])

    scores, report = built(), json.loads((out / "report/lutmu.json").read_text())
    assert [layer["replaced"] for layer in report["layers"]] == [False, True, True, *[False] * 4]
    assert (report["base"], report["hardware"]["backend"]) == ("float", "hls")
    with zipfile.ZipFile(next(out.glob("checkpoints/fit-*.zip"))) as archive:
        fitted = runnable(ModelWrapper(archive.read("model.onnx")))(x[400:700].numpy())
    wanted = network(x[400:700]).detach().numpy()
    before, after = (np.mean((ours - wanted) ** 2) / wanted.var() for ours in (fitted, scores))
    assert after < min(0.1, 0.8 * before)
    stages = sorted(path.name.rsplit("-", 1)[0] for path in out.glob("checkpoints/*.pt"))
    assert stages == ["block-1-of-1", "fine-tune"]

    next(out.glob("checkpoints/fine-tune-*.pt")).unlink()
    capfd.readouterr()
    assert np.array_equal(built(), scores)
    said = capfd.readouterr().err
    assert "block-1-of-1: resuming" in said and "warning" not in said


def test_a_finn_build_of_ones_own_distils_too_and_generates_hls(timm, tmp_path):
    network, x, _ = timm
    source, out = tmp_path / "float.onnx", tmp_path / "out"
    torch.onnx.export(network, x[:1], source, dynamo=False)
    cfg = DataflowBuildConfig(
        output_dir=str(out),
        fpga_part=PART,
        target_fps=50_000,
        generate_outputs=["estimate_reports"],
        stop_step="step_hw_codegen",
    )
    tables = {"layers": "MVAU_1", "codebook_length": 4, "fit_rows": 4096}
    config = LutmuConfig(data=x[:300].numpy(), quantise=4, epochs=1, **tables)
    run_builder(source, finn_lutmu.add_lutmu_steps(cfg, config))

    stages = sorted(path.name.rsplit("-", 1)[0] for path in out.glob("checkpoints/*.pt"))
    assert stages == ["block-1-of-1", "fine-tune"]
    scores = finn_lutmu.load(out).predict(x[400:700].numpy())
    wanted = network(x[400:700]).detach().numpy()
    assert np.mean((scores - wanted) ** 2) < 0.15 * wanted.var()
    generated = ModelWrapper(str(out / "intermediate_models/step_hw_codegen.onnx"))
    (unit,) = generated.get_nodes_by_op_type("LUTMU_hls")
    assert Path(
        getCustomOp(unit).get_nodeattr("code_gen_dir_ipgen"), f"top_{unit.name}.cpp"
    ).exists()


@pytest.mark.parametrize(("classes", "epochs"), [(10, 0), (3, 30)])
def test_the_float_network_is_trained_only_for_other_classes(timm, classes, epochs, tmp_path):
    network, x, y = timm
    pixels, labels = (255 * x[:200]).round().byte().numpy(), y[:200] % classes
    np.savez(tmp_path / "data.npz", x_train=pixels, y_train=labels.numpy())
    options, config = (
        FlowOptions(pretrained=True, image_size=32),
        LutmuConfig(data=tmp_path / "data.npz"),
    )
    run = prepare_flow(resnets.RESNET18_FLOW, options, config, tmp_path)
    assert (run.classes, run.setup.recipe.epochs) == (classes, epochs)
    if not epochs:
        scores = runnable(load_model(run.base_model()))(x[:8].numpy())
        assert np.allclose(scores, network(x[:8]).detach().numpy(), atol=1e-3)
    else:
        assert torch.equal(run.new_network().conv1.weight, network.conv1.weight)
