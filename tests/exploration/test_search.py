from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from finn_lutmu import LutmuConfig
from finn_lutmu.build import Target
from finn_lutmu.exploration.bench import Bench, usage_of
from finn_lutmu.exploration.goal import Goal, budget_for
from finn_lutmu.exploration.pricing import pricing_for
from finn_lutmu.exploration.search import Search, pareto
from finn_lutmu.exploration.sensitivity import Survey
from finn_lutmu.exploration.settings import Setting, config_with, plan_settings
from finn_lutmu.graph.batches import BatchGraph

NAMES = [f"MVAU_{index}" for index in range(4)]
COARSE, FINE = Setting(8, 2, 4), Setting(8, 4, 4)


@pytest.fixture(scope="module")
def bench(mlp, digits):
    options = {"layers": "all", "codebook_length": 8, "table_bits": 4, "epochs": 0}
    return Bench(mlp, LutmuConfig(data=digits, **options))


@pytest.fixture(scope="module")
def pricing(bench):
    survey = Survey(BatchGraph(bench.exact), bench.data.train, seed=0)
    surveyed = {n: survey.measure(plan_settings(bench.exact, bench.config, n)) for n in NAMES}
    baseline = bench.estimate(bench.exact)
    return pricing_for(bench.exact, bench.config, baseline, surveyed, cycles=100)


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9))))
def test_the_front_is_what_nothing_beats(points):
    def is_beaten(point):
        return any(other != point and all(map(int.__le__, other, point)) for other in points)

    assert pareto(points, tuple) == sorted({point for point in points if not is_beaten(point)})


@pytest.mark.parametrize("settings", [(FINE, COARSE, FINE, COARSE), (None, COARSE, None, FINE)])
def test_predictions_follow_the_real_pruning(bench, pricing, settings):
    choice = dict(zip(NAMES, settings, strict=True))
    real = bench.measure(config_with(bench.config, choice))
    kept = [pricing.outputs_kept(name, choice) for name in NAMES]
    assert kept == [layer["outputs"] for layer in real["layers"]]
    assert kept[0] == 12 and kept[1] == (16 if settings[2] else 32)
    predicted, usage = pricing.of_design(choice, "auto"), usage_of(real["design"], real["layers"])
    assert predicted.parameter_bits == pytest.approx(usage.parameter_bits, rel=0.1)
    assert predicted.lut == pytest.approx(usage.lut, rel=0.35)


def test_the_search_comes_near_to_trying_everything(pricing):
    goal = Goal(Target(), {}, 1, "bits")
    front, _ = Search(pricing, goal, allow_exact=False).fronts()
    fits = [pricing.layers[name].sensitivity.fits for name in NAMES]
    for settings in product(*fits):
        bits = goal.cost(pricing.of_design(dict(zip(NAMES, settings, strict=True)), "auto"))
        damage = sum(fit[setting].damage for fit, setting in zip(fits, settings, strict=True))
        assert any(goal.cost(c.usage) <= 1.25 * bits and c.damage <= 1.25 * damage for c in front)


def test_a_budget_bounds_the_front(pricing):
    free, _ = Search(pricing, Goal(Target(), {}, 1, "area"), allow_exact=True).fronts()
    assert list(free[-1].choice.values()).count(None) == 3  # the most faithful: one unit only
    assert free[-1].usage.bram18 > 0
    goal = Goal(Target(), {"bram18": 0}, 1, "area")
    within, beyond = Search(pricing, goal, allow_exact=True).fronts()
    assert {candidate.usage.bram18 for candidate in within} == {0}
    assert beyond[-1].damage < within[-1].damage


def test_a_part_gives_the_budget_unless_the_user_does():
    assert budget_for("XC7Z020clg400-1", {"dsp": 0}) == pytest.approx(
        {"lut": 0.7 * 53_200, "bram18": 0.8 * 280, "uram": 0, "dsp": 0}, abs=1
    )
    assert budget_for("xcvu9p", {"lut": 5}) == {"lut": 5}
