import numpy as np
import pytest
import torch
from qonnx.transformation.infer_shapes import InferShapes
from sklearn.metrics import recall_score

from finn_lutmu import LutmuConfig
from finn_lutmu.building.trial_build import to_hardware_layers
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.layers import matrix_layers
from finn_lutmu.model_files.onnx_files import load_model
from finn_lutmu.report import quality, quality_text
from finn_lutmu.tasks import datasets
from tests.user_networks import VECTOR, UserNetwork, linear, perceptron

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def graph(mlp):
    return BatchGraph(to_hardware_layers(load_model(mlp)))


@pytest.mark.parametrize(
    ("scale", "expected"),
    [(None, []), (1, ["saturate its input"]), (255**-2, ["cannot tell apart", "than chance"])],
)
def test_wrong_scaling_is_warned_of(mlp, digits, warnings, scale, expected):
    datasets.dataset_for(load_model(mlp), LutmuConfig(data=digits, input_scale=scale), True)
    assert len(warnings) == len(expected)
    assert all(part in warning for part, warning in zip(expected, warnings, strict=True))


def test_a_model_with_no_input_quantiser_is_not_said_to_saturate_one(tmp_path, warnings):
    network = UserNetwork(lambda: perceptron(linear(16, 5), first=torch.nn.Identity), VECTOR)
    source, x, _ = network.written(tmp_path)
    datasets.dataset_for(load_model(source), LutmuConfig(data=100 * x), announce=True)
    assert not warnings


def test_a_network_that_neglects_small_classes_is_not_reported_ahead(graph, digits, warnings):
    with np.load(digits) as stored:
        x, y = stored["x_train"], stored["y_train"]
    rows = np.concatenate([np.arange(300), *[np.flatnonzero(y == 0)] * 40])
    model = graph.model.transform(InferShapes())
    data = datasets.dataset_for(model, LutmuConfig(data=(x[rows], y[rows])), announce=True)
    last = matrix_layers(model)[-1].input[1]
    model.set_initializer(last, 0 * model.get_initializer(last))  # of equal scores, class 0 wins
    report = quality.measure(graph, BatchGraph(model), data)
    labels, predicted = data.test.labels, graph(data.test.inputs()).argmax(axis=1)
    base = recall_score(labels, predicted, labels=np.unique(labels), average="macro")
    ours = 1 / len(np.unique(labels))
    assert report["accuracy"]["lutmu"] > 0.9
    assert report["balanced_accuracy"] == pytest.approx({"base": base, "lutmu": ours})
    assert report["worst_class"]["lutmu"]["accuracy"] == 0
    assert quality.points_lost(report) == pytest.approx(100 * (base - ours))
    assert not warnings
    assert "unbalanced" in next(quality_text.quality_notes(report))
    assert ("balanced accuracy", f"{ours:.2%}", f"{base:.2%}") in quality_text.quality_rows(report)
