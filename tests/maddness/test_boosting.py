import numpy as np
import pytest
from scipy.special import log_softmax

from finn_lutmu.maddness.boosting import Booster, Problem

ROWS, TRAINING = 1200, 900


def problem(kind):
    bins = np.random.default_rng(0).integers(16, size=(4, ROWS)).astype(np.uint8)
    classes = (bins[0] > 4) * (1 + (bins[1] > bins[2]))
    targets = {
        "values": np.stack([np.sin(bins[0] / 3) * bins[1] / 8, bins[2] / 8]),
        "two classes": classes[None] == 2,
        "three classes": classes == np.arange(3)[:, None],
    }[kind].astype(np.float32)
    weights = np.ones(ROWS, np.float32)
    return Problem(bins, np.full((4, 15), 2.0), targets, weights, TRAINING, kind != "values")


def forests(posed, most):
    return list(Booster(posed, 4, 6, 0.05, seed=0).forests(most))


@pytest.mark.parametrize("kind", ["values", "two classes", "three classes"])
def test_a_forest_has_the_loss_and_the_cost_that_it_states(kind):
    posed = problem(kind)
    first, *_, forest = forests(posed, 250)
    scores, compared = np.repeat(forest.biases[:, None], ROWS, axis=1), set()
    for tree in forest.trees:
        levels = list(zip(tree.features, tree.cuts, strict=True))
        leaves = sum((posed.bins[f] > cut) * 2 ** (3 - n) for n, (f, cut) in enumerate(levels))
        scores[tree.output] += tree.entries[leaves]
        compared.update(levels)
        steps = (tree.entries - tree.entries.min()) / forest.step
        assert np.allclose(steps, steps.round())
        assert steps.max().round() < 2**tree.bits
    targets = posed.targets
    if kind == "two classes":
        scores, targets = np.vstack([0 * scores, scores]), np.vstack([1 - targets, targets])
    losses = np.square(scores - targets).mean(axis=0)
    if kind != "values":
        losses = -(targets * log_softmax(scores, axis=0)).sum(axis=0)
    assert forest.loss == pytest.approx(losses[TRAINING:].mean(), rel=1e-4)
    assert forest.loss < first.loss / 3
    tables = sum(np.ceil(tree.bits / 2) + 0.47 * tree.bits for tree in forest.trees)
    assert forest.luts == pytest.approx(2 * len(compared) + tables)
    assert len(compared) < 4 * len(forest.trees) / 2


def test_a_larger_budget_holds_every_forest_of_a_smaller_one():
    small, large = ({(f.luts, f.loss) for f in forests(problem("values"), n)} for n in (80, 200))
    assert max(small)[0] <= 80
    assert small < large
