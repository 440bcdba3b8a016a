import numpy as np
import pytest
from scipy.integrate import trapezoid
from sklearn.metrics import roc_auc_score

from finn_lutmu import LutmuConfig
from finn_lutmu.data.read import read_data
from finn_lutmu.data.samples import prepare
from finn_lutmu.tasks import detection


def test_the_auc_counts_ties_as_half():
    random = np.random.default_rng(0)
    labels = random.integers(2, size=500)
    scores = (random.integers(6, size=500) + 2 * labels - 3.5)[:, None]
    for positive in (0, 1):
        found = detection.measures(scores, labels, positive)
        assert found["auc"] == pytest.approx(roc_auc_score(labels, scores))
        assert trapezoid(*np.array(found["roc"]).T[::-1]) == pytest.approx(found["auc"], abs=1e-4)


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("positive", [0, 1])
def test_a_threshold_lets_as_many_negatives_pass_as_the_rate_allows(outputs, positive):
    random = np.random.default_rng(0)
    data = prepare(read_data((np.zeros((9000, 1)), random.integers(2, size=9000))), (1,))
    scores = random.normal(size=(len(data.validation), outputs)).astype(np.float32)
    config = LutmuConfig(max_false_positive_rate="2%", positive_class=positive)
    scores = scores + detection.threshold_shift(scores, data, config)
    classes = scores.argmax(axis=1) if outputs == 2 else scores[:, 0] > 0
    alarms = classes[data.validation.labels != positive] == positive
    assert alarms.sum() == int(0.02 * (len(alarms) + 1)) - 1
