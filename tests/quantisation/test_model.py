"""Quantised models, held against PyTorch's outputs for the float network."""

import json

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from finn_lutmu.building.trial_build import to_hardware_layers
from finn_lutmu.cli import main
from finn_lutmu.data.arrays import Split
from finn_lutmu.data.samples import as_samples
from finn_lutmu.finn_compat import OP_DOMAIN
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.constants import runnable
from finn_lutmu.model_files.onnx_files import load_model
from finn_lutmu.quantisation.model import quantise_model
from finn_lutmu.quantisation.weights import round_weights
from tests import float_networks as floats


def quantised(network, x, bits, folder):
    model = load_model(floats.export_float(network, x, folder / "float.onnx"))
    return quantise_model(model, as_samples(Split(x, None), x.shape[1:], 1.0, "x"), bits)


def outputs_of(network, x):
    with torch.no_grad():
        return network.eval()(torch.from_numpy(x)).numpy()


def error(actual, expected):
    return np.sqrt(np.mean((actual - expected) ** 2) / expected.var(axis=0).mean())


@pytest.fixture(scope="module")
def table():
    x, y = floats.uneven_table()
    return floats.trained_perceptron(x[500:], y[500:]), x, y


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "most"), [(8, 0.03), (4, 0.15)])
def test_features_of_very_different_ranges_all_count(table, bits, most, tmp_path):
    network, x, _ = table
    unseen = x[:500][x[:500, 4] < 4]  # outliers are clipped
    model = quantised(network, x[500:], bits, tmp_path)
    assert error(runnable(model)(unseen), outputs_of(network, unseen)) < most


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "shape"),
    [
        (floats.plain_cnn, (2, 8, 8)),
        (floats.residual_cnn, (2, 8, 8)),
        (floats.sequence_cnn, (2, 16)),
    ],
)
def test_a_cnn_becomes_integer_hardware_that_is_close_to_it(make, shape, tmp_path):
    torch.manual_seed(0)
    network, size = make(), int(np.prod(shape))
    x = (torch.randn(400, 5) @ torch.randn(5, size) + torch.randn(400, size)).view(-1, *shape)
    with torch.no_grad():
        for _ in range(30):
            network.train()(x[:64])
    x = x.numpy()
    graph = BatchGraph(to_hardware_layers(quantised(network, x[100:], 6, tmp_path)))
    layers = [op for op in graph.ops if op.is_matrix_layer]
    for op in graph.ops_for(layers[-1].outputs)[2:]:
        assert op.node.domain == OP_DOMAIN
    assert {op.attribute("weightDataType") for op in layers} <= {"INT6", "INT7", "UINT2"}
    assert error(graph(x[:100]), outputs_of(network, x[:100])) < 0.15


@settings(max_examples=10)
@given(st.integers(2, 6), st.integers(1, 3), st.integers(0, 999))
def test_weights_are_in_range_and_beat_plain_rounding(bits, groups, seed):
    torch.manual_seed(seed)
    x = torch.randn(groups, 500, 4) @ torch.randn(4, 24) + 0.3 * torch.randn(groups, 500, 24) + 2
    weights, top = torch.randn(groups, 24, 6), 2 ** (bits - 1) - 1
    levels, step, bias = round_weights(x.clone(), x @ weights, weights, bits)
    assert (levels == levels.round()).all() and levels.abs().max() <= top
    plain_step = weights.abs().amax(1, keepdim=True) / top
    plain = x @ ((weights / plain_step).round() * plain_step - weights)
    assert (x @ (levels * step - weights) + bias).square().mean() < plain.var(1).mean() / 2


@pytest.mark.slow
def test_a_float_model_needs_the_flag_and_is_the_base(table, mlp, digits, tmp_path, capfd):
    network, x, y = table
    source = floats.export_float(network, x, tmp_path / "float.onnx")
    usual = x[:500, 4] < 10
    test = {"x_test": x[:500][usual], "y_test": y[:500][usual]}
    np.savez(tmp_path / "table.npz", x_train=x[500:], y_train=y[500:], **test)
    out = ["--out", str(tmp_path / "out")]
    command = ["build", str(source), "--data", str(tmp_path / "table.npz"), *out]

    assert main(command) == 2
    assert "--quantise BITS" in capfd.readouterr().err
    assert main(["build", str(mlp), "--data", str(digits), *out, "--quantise", "4"]) == 2
    assert "quantised already" in capfd.readouterr().err

    assert main([*command, "--quantise", "3", "--exact"]) == 0
    errors = json.loads((tmp_path / "out/report/lutmu.json").read_text())["target_error"]
    expected = error(outputs_of(network, test["x_test"]), test["y_test"])
    assert errors["base"] == pytest.approx(expected, rel=1e-3)
    assert expected < errors["lutmu"] < 0.35
