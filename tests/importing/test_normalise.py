import json

import numpy as np
import onnx
import pytest
from hypothesis import given, settings
from onnx import helper
from qonnx.core.modelwrapper import ModelWrapper
from scipy.special import expit

import finn_lutmu
from finn_lutmu import LutmuError
from finn_lutmu.building.trial_build import to_hardware_layers
from finn_lutmu.cli import main
from finn_lutmu.data.arrays import Split
from finn_lutmu.data.samples import as_samples
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.constants import runnable
from finn_lutmu.graph.layers import CLASS_LABELS, matrix_layers
from finn_lutmu.importing.buildable import check_buildable
from finn_lutmu.importing.normalise import normalised
from finn_lutmu.model_files.onnx_files import load_model
from finn_lutmu.quantisation.model import quantise_model
from tests.importing.exporters import Graph, networks, run

ML = {"domain": "ai.onnx.ml"}


def samples_for(net, count=8):
    return net.random.normal(size=(count, *net.shape)).astype(net.kind)


def error_of(got, wanted):
    return np.sqrt(np.mean((got.reshape(wanted.shape) - wanted) ** 2) / wanted.var(axis=0).mean())


@settings(max_examples=30)
@given(networks())
def test_a_normalised_model_computes_the_same_with_nothing_moved_between_layers(net):
    model, x = normalised(ModelWrapper(net.model())), samples_for(net)
    np.testing.assert_allclose(runnable(model)(x), run(net.model(), x), atol=1e-4)
    check_buildable(model)
    assert {node.name for node in matrix_layers(model)} <= {node.name for node in net.nodes}


@pytest.mark.slow
@settings(max_examples=8)
@given(networks())
def test_its_hardware_layers_compute_what_onnxruntime_does(net):
    x = samples_for(net, 256)
    quantised = quantise_model(
        normalised(ModelWrapper(net.model())), as_samples(Split(x, None), net.shape, 1.0, "x"), 8
    )
    built = to_hardware_layers(quantised)
    assert all(node.domain.startswith("finn") for node in matrix_layers(built))
    assert error_of(BatchGraph(built)(x), run(net.model(), x)) < 0.15


@pytest.mark.parametrize("kind", [np.float16, np.float64])
def test_other_floats_become_float32(kind):
    net = Graph((5,), kind=kind)
    net.add("Cast", to=helper.np_dtype_to_tensor_dtype(np.dtype(kind)))
    net.add("MatMul", net.weights(5, 3))
    model, x = normalised(ModelWrapper(net.model())), samples_for(net)
    assert {tensor.data_type for tensor in model.graph.initializer} == {onnx.TensorProto.FLOAT}
    assert error_of(runnable(model)(x), run(net.model(), x).astype(float)) < 0.002


def test_a_pipeline_of_two_classes_keeps_its_probabilities_and_labels():
    net = Graph((5,), batch=None)
    net.add("Scaler", offset=[1e9, 0, 1, 2, 3.0], scale=[1e-3, -2, 1, 1, 1.0], **ML)
    net.add("MatMul", net.weights(5, 1))
    share = net.add("Sigmoid")
    net.add("Sub", share, source="one")
    net.constants.append(onnx.numpy_helper.from_array(np.float32(1), "one"))
    scores = net.add("Concat", share, axis=1)
    net.constants.append(helper.make_tensor("labels", onnx.TensorProto.STRING, [2], [b"n", b"y"]))
    label = net.add("ArrayFeatureExtractor", net.add("ArgMax", axis=1), source="labels", **ML)
    net.last, x = scores, samples_for(net) * [1000, 1, 1, 1, 1] + [1e9, 0, 0, 0, 0]
    source = net.model()
    source.graph.output.insert(
        0, helper.make_tensor_value_info(label, onnx.TensorProto.STRING, None)
    )
    model = normalised(ModelWrapper(source, make_deepcopy=True))
    np.testing.assert_allclose(runnable(model)(x), run(source, np.float32(x)), atol=1e-5)
    assert json.loads(model.get_metadata_prop(CLASS_LABELS)) == ["n", "y"]
    assert len(matrix_layers(model)) == 1


def test_a_linear_classifier_is_a_layer():
    net, weights = Graph((2,)), [-1, 2, 1, -2.0]
    options = {"classlabels_ints": [3, 7], "post_transform": "LOGISTIC"}
    scores = net.add(
        "LinearClassifier", coefficients=weights, intercepts=[-1, 1.0], **options, **ML
    )
    net.nodes[-1].output.insert(0, "label")
    net.add("Normalizer", source=scores, norm="L1", **ML)
    x = samples_for(net)
    got = runnable(normalised(ModelWrapper(net.model())))(x)
    np.testing.assert_allclose(got[:, 1], expit(x @ [1, -2] + 1), atol=1e-6)


@pytest.mark.parametrize(
    ("between", "message"),
    [
        (lambda net: net.add("Mul", net.last, source=net.add("Sigmoid")), "'mul2'.*never falls"),
        (lambda net: net.add("Softmax"), r"'softmax1' \(Softmax\) lies between layers"),
        (lambda net: net.add("TreeEnsembleRegressor", **ML), "'treeensembleregressor1'"),
    ],
)
def test_what_has_no_hardware_is_refused_by_the_users_name_for_it(between, message):
    net = Graph((4,))
    net.add("MatMul", net.weights(4, 4))
    between(net)
    net.add("MatMul", net.weights(4, 2))
    with pytest.raises(LutmuError, match=message):
        check_buildable(normalised(ModelWrapper(net.model())))


def test_a_table_given_as_the_model_is_called_data(tmp_path):
    (tmp_path / "t.csv").write_text("a,b\n1,2\n")
    with pytest.raises(LutmuError, match="this file as --data"):
        load_model(tmp_path / "t.csv")


@pytest.mark.slow
def test_a_negative_gain_ahead_of_a_padded_convolution_takes_an_integer_port(tmp_path):
    net = Graph((2, 6), batch="N")
    net.add("BatchNormalization", [1.0, -1.0], [0.0, 0.0], [128.0, 128.0], [5e3, 5e3])
    net.add("Conv", net.weights(4, 2, 3), pads=[1, 1])
    net.add("Relu")
    net.add("Flatten")
    net.add("MatMul", net.weights(24, 2))
    onnx.save(net.model(), tmp_path / "m.onnx")
    x = net.random.integers(256, size=(200, 2, 6), dtype=np.uint8)
    np.savez(tmp_path / "d.npz", x_train=x, y_train=(wanted := run(net.model(), np.float32(x))))
    flags = "--quantise 8 --exact --input-type UINT8 --input-scale 1 --target-fps 1000"
    paths = tmp_path / "m.onnx", "--data", tmp_path / "d.npz", "--out", tmp_path / "out"
    assert main(["build", *map(str, paths), *flags.split()]) == 0
    assert error_of(finn_lutmu.load(tmp_path / "out").predict(x), wanted) < 0.05
