"""The evaluator on small graphs, with no build around them."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from finn_lutmu import LutmuConfig
from finn_lutmu.estimate.constraints import Constraints
from finn_lutmu.estimate.network import estimate_network
from finn_lutmu.fitting.plan import Plan, note_layers
from finn_lutmu.goals.cutting import CuttingTwin
from finn_lutmu.goals.evaluator import Evaluator
from finn_lutmu.goals.start import Tables
from finn_lutmu.goals.stored_runs import stored_networks
from finn_lutmu.goals.swaps import choose_tables
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.layers import display_name, lookup_nodes, matrix_layers
from finn_lutmu.graph.ops.matrix import LookupLayer
from finn_lutmu.model_files.fits import network_digest
from finn_lutmu.tasks.datasets import dataset_for
from finn_lutmu.training import loop
from finn_lutmu.transformations.exact_passes import apply_exact_passes
from tests.image_networks import ImageGraphBuilder
from tests.networks import random_mlp

FIRST_SEARCH = Path(__file__).parents[1] / "formats/first_search"


def evaluator_for(exact, x, cycles, **options):
    config, constraints = (
        LutmuConfig(data=x, task="classes", **options),
        Constraints("xczu7ev-ffvc1156-2-e", 10, cycles),
    )
    note_layers(exact, Plan([], {}))

    def estimate(model):
        return estimate_network(apply_exact_passes(model, config), constraints)

    return Evaluator(
        exact, BatchGraph(exact), dataset_for(exact, config), config, constraints, estimate
    )


def small_cnn(width=16, weights="INT3"):
    builder = ImageGraphBuilder([8, 8, 3], "UINT3")
    x = builder.window(builder.pad(builder.convolve("x", width, 3, "UINT4"), [1] * 4), (3, 3))
    x = builder.mvau(x, width, weights, "UINT3")
    x = builder.convolve(builder.max_pool(builder.max_pool(x)), 16)
    return builder.finish(builder.mvau(x, 5, activation=None, flatten=True)), builder


@pytest.mark.slow
def test_a_run_lands_on_its_budget_and_repeats_itself_after_a_stop(tmp_path, monkeypatch):
    exact, builder = small_cnn()
    x = builder.samples(400)

    def trained(folder):
        evaluator = evaluator_for(exact, x, 64, max_area=3000, epochs=4, checkpoint_dir=folder)
        assert evaluator.exact_design.cost.area > 6000
        return evaluator.train(evaluator.exact_design, evaluator.goal)

    unbroken = trained(None)
    assert 0.9 * 3000 < unbroken.cost.area <= 3000

    def stopping(twin, constrain=CuttingTwin.constrain):
        if twin._step == 15:
            raise KeyboardInterrupt
        constrain(twin)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(CuttingTwin, "constrain", stopping)
        patch.setattr(loop, "SECONDS_BETWEEN_CHECKPOINTS", 0)
        trained(tmp_path)
    assert network_digest(trained(tmp_path).model) == network_digest(unbroken.model)


@pytest.mark.slow
def test_tables_are_chosen_where_they_are_read_often_and_wherever_they_are_pinned():
    exact, builder = small_cnn(64, "INT2")
    names, x = [display_name(node) for node in matrix_layers(exact)], builder.samples(100)

    def tables(cycles, **options):
        evaluator = evaluator_for(exact, x, cycles, max_area=1, **options)
        whole = evaluator.measure(exact)[0]
        goal = replace(evaluator.goal, budget={"area": whole.area // 3})
        return choose_tables(
            exact, names, "classes", evaluator.config, goal, evaluator.constraints, whole
        )

    assert "MVAU_1" in tables(256)
    assert not tables(200_000)
    pinned = tables(200_000, layers="all", tree_depth=3)
    assert {name: options.tree_depth for name, options in pinned.items()} == dict.fromkeys(names, 3)


@pytest.mark.parametrize("seed", [0, 1])
def test_the_first_searchs_checkpoint_gives_its_tables_only_to_the_same_build(tmp_path, seed):
    exact, builder = random_mlp("shared thresholds", (16, 8, 8, 4))
    options = {"max_lut": 100, "epochs": 2, "codebook_length": 4, "layers": "inner"}
    shutil.copytree(FIRST_SEARCH, folder := tmp_path / "checkpoints")
    evaluator = evaluator_for(
        exact, builder.samples(400 + seed), 1000, checkpoint_dir=folder, **options
    )
    found = [LookupLayer(m, *lookup_nodes(m)).unit.table for m in stored_networks(evaluator, exact)]
    assert [np.array_equal(table, np.load(folder / "table.npy")) for table in found] == [True][
        seed:
    ]


@pytest.mark.slow
def test_a_perceptrons_tables_have_no_teacher_in_a_later_run_either():
    exact, builder = random_mlp("signed", (24, 8, 6))
    x = builder.samples(300)
    data = x, BatchGraph(exact)(x).argmax(1)
    evaluator = evaluator_for(exact, data, 1, max_area=400, epochs=1, layers="all")
    goal = evaluator.goal
    first = next(Tables(evaluator, exact).designs(goal, None))
    second = evaluator.train(first, goal.within(300))
    assert evaluator.driver.record("joint", 0, 0, second.runs)["loss"] == "labels"
