"""Integer input ports, held against PyTorch's outputs for the scaled floats."""

import json

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from qonnx.core.datatype import DataType
from torch import nn

from finn_lutmu import LutmuError
from finn_lutmu.building.trial_build import to_hardware_layers
from finn_lutmu.cli import main
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.model_files.onnx_files import load_model
from finn_lutmu.tasks.input_port import InputPort
from finn_lutmu.tasks.input_scaling import Scaling
from finn_lutmu.transformations.leading_nodes import TakeIntegers
from finn_lutmu.transformations.streamlining import settle_input
from tests import user_networks as parts
from tests.networks import GraphBuilder, run_in_finn

UINT8 = DataType["UINT8"]


@settings(max_examples=15)
@given(
    st.sampled_from(["UINT8", "INT8", "UINT2", "INT12"]),
    st.sampled_from([1.0, 255.0, 3.7]),
    st.booleans(),
    st.integers(0, 999),
)
def test_every_integer_gets_the_level_that_its_float_got(name, divisor, by_channel, seed):
    kind, builder = DataType[name], GraphBuilder([3], "FLOAT32", seed)
    mean, std = builder.random.uniform(0.2, 2, (2, 3 if by_channel else 1)).astype(np.float32)
    stored = np.arange(kind.min(), kind.max() + 1, dtype=np.float32)[:, None].repeat(3, 1)
    floats = (stored / np.float32(divisor) - mean) / std
    model = builder.finish(builder.threshold("x", "UINT3", around=(0, 1)))
    # Each threshold ties with an input, but for two that lie outside the type's range.
    limits = np.sort(floats[builder.random.integers(len(floats), size=7)].T)
    limits[:, 0], limits[:, -1] = -1e9, 1e9
    model.set_initializer(model.graph.node[0].input[1], limits)

    scaling = Scaling(divisor, tuple(mean.tolist()), tuple(std.tolist()))
    model = model.transform(TakeIntegers(InputPort(kind, scaling)))
    assert np.array_equal(BatchGraph(model)(stored), (floats[..., None] >= limits).sum(-1))


def _pixels():
    return parts.unsigned(8, scaling_impl_type="const", scaling_init=1.0)


def _dense(*first):
    return nn.Sequential(*first, parts.hidden(72, 16), parts.linear(16, 5))


def _normalising():
    mean = torch.tensor([0.3, 0.6]).view(2, 1, 1)
    return _dense(parts.Wired(lambda x: (x - mean) / 0.3), nn.Flatten(), parts.entry(bit_width=4))


# Each with the hardware's first node, and the length of that node's input vectors.
STARTS = {
    "8-bit pixels": (lambda: parts.around(first=_pixels), "FMPadding", 2),
    "quantiser, flatten": (
        lambda: _dense(parts.entry(bit_width=3), nn.Flatten()),
        "Thresholding",
        72,
    ),
    "normalisation, flatten": (_normalising, "Thresholding", 72),
}


def _converted(make, folder):
    made = []
    source, _, _ = parts.UserNetwork(lambda: made.append(make()) or made[0]).written(folder)
    return made[0], to_hardware_layers(load_model(source))


@pytest.mark.slow
@pytest.mark.parametrize("name", STARTS)
def test_a_network_takes_pixels_and_the_host_only_moves_them(name, tmp_path):
    make, first, length = STARTS[name]
    network, model = _converted(make, tmp_path)
    model = settle_input(model, InputPort(UINT8, Scaling(255.0)))
    kinds = [node.op_type for node in model.graph.node]
    start = next(place for place, node in enumerate(model.graph.node) if node.domain)
    assert set(kinds[:start]) <= {"Reshape", "Flatten", "Transpose"} and kinds[start] == first
    tensor = model.graph.node[start].input[0]
    assert (model.get_tensor_datatype(tensor), model.get_tensor_shape(tensor)[-1]) == (
        UINT8,
        length,
    )
    pixels = np.random.default_rng(0).integers(256, size=(6, 2, 6, 6)).astype(np.float32)
    expected = network(torch.from_numpy(pixels / 255)).detach().numpy()
    assert np.allclose(run_in_finn(model, pixels), expected, atol=1e-3 * np.ptp(expected))


@pytest.mark.slow
def test_a_float_first_layer_is_refused_by_name(tmp_path):
    _, model = _converted(lambda: parts.around(parts.stage(4, 4), first=nn.Identity), tmp_path)
    with pytest.raises(LutmuError, match=r"/Conv' \(Conv\) comes before any"):
        settle_input(model, InputPort(UINT8, Scaling(255.0)))


@pytest.mark.slow
def test_a_trained_network_gets_the_port_and_keeps_its_accuracy(built, digits, tmp_path, capfd):
    def build(source, out, *flags):
        data = ["--data", str(digits), "--epochs", "0"]
        return main(["build", str(source), *data, "--out", str(tmp_path / out), *flags])

    trainable = built / "lutmu_trainable.onnx"
    assert build(trainable, "narrow", "--input-type", "INT8") == 2
    assert "holds 254, and the INT8 input port takes -128 to 127" in capfd.readouterr().err
    assert build(trainable, "out", "--input-type", "uint8", "--target-fps", "100000000") == 0
    before, after = (
        json.loads((folder / "report/lutmu.json").read_text())
        for folder in (built, tmp_path / "out")
    )
    assert after["accuracy"] == before["accuracy"]
    assert after["hardware"]["lutmu"]["cycles"] == 1
    assert (before["input"]["type"], after["input"]["type"]) == ("FLOAT32", "UINT8")
    assert before["input"]["host_scaling"] == after["input"]["built_in_scaling"] == "divided by 255"
    assert after["input"]["host_scaling"] is None

    saved = str(tmp_path / "out/lutmu_model.onnx")
    assert main(["eval", saved, "--data", str(digits)]) == 0
    assert f"accuracy {before['accuracy']['lutmu']:.2%}" in capfd.readouterr().out
    assert main(["eval", saved, "--data", str(digits), "--input-mean", "0.5"]) == 2
    assert "built for inputs divided by 255, not" in capfd.readouterr().err
