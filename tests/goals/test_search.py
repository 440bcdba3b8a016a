"""The search on toy costs and losses, whose best designs are known."""

import itertools
from dataclasses import dataclass, field
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st

from finn_lutmu.design.cost import Cost
from finn_lutmu.finetune.shrinking import Cut
from finn_lutmu.goals.allocation import Allocation
from finn_lutmu.goals.goal import Design, Goal
from finn_lutmu.goals.search import Search

WIDTHS = range(16, 0, -1)
EXACT = Design("exact", None, Cost(lut=10_000), drop=0.0)


def with_side(side, width, shape):
    return (width, shape[1]) if side == 0 else (shape[0], width)


def chain(weights):
    """Layers of (inputs, outputs). Each stream's width is a part, and loses `weight / width`."""
    forms = dict.fromkeys(range(len(weights) + 1), (16, 16))
    parts = [
        [
            Cut(
                weight / width - weight / 16,
                {place: partial(with_side, 1, width), place + 1: partial(with_side, 0, width)},
            )
            for width in WIDTHS
        ]
        for place, weight in enumerate(weights)
    ]
    return Allocation(forms, parts, lambda shape: shape[0] * shape[1])


@given(st.lists(st.integers(1, 20), min_size=3, max_size=3), st.integers(100, 1024))
def test_cuts_fit_the_size_and_lose_little_more_than_the_best_there_are(weights, most):
    def size(widths):
        return sum(a * b for a, b in itertools.pairwise((16, *widths, 16)))

    def damage(widths):
        return sum(weight / width for weight, width in zip(weights, widths, strict=True))

    best = min(
        damage(widths) for widths in itertools.product(WIDTHS, repeat=3) if size(widths) <= most
    )
    found = [outputs for _, outputs in chain(weights).fit(most).forms.values()][:-1]
    assert size(found) <= most
    assert damage(found) <= 1.1 * best


def test_a_large_cut_that_pays_is_found_behind_small_ones_that_save_nothing():
    def to(size):
        return lambda _: size

    folded = [Cut(0, {"a": to(100)}), Cut(0.1, {"a": to(100)}), Cut(0.3, {"a": to(20)})]
    other = [Cut(0.01 * k, {"b": to(100 - k)}) for k in range(100)]
    allocation = Allocation({"a": 100, "b": 100}, [folded, other], float)
    assert allocation.fit(125).forms == {"a": 20, "b": 100}
    assert allocation.damages == {"a": 0.3, "b": 0}


def test_a_size_out_of_reach_gives_the_smallest_forms():
    assert chain([1, 1]).fit(0).forms == {0: (16, 1), 1: (1, 1), 2: (1, 16)}


@dataclass
class Toy:
    """A start whose designs lose `scale / LUTs` points, and take `least` LUTs or more."""

    name: str
    scale: float
    least: int = 1
    asked: list = field(default_factory=list)

    def designs(self, goal, parent):
        luts = max(self.least, min(*goal.budget.values(), 10_000))
        self.asked.append(luts)
        yield Design(self.name, None, Cost(lut=luts), drop=self.scale / luts)


def searched(starts, budget=None, drop=None, trials=3):
    return Search(Goal({"lut": budget} if budget else {}, drop, 1), EXACT, trials).run(starts)


@given(st.integers(150, 9000))
def test_an_accuracy_goal_closes_in_on_the_smallest_design_that_meets_it(smallest):
    pick = searched([Toy("a", smallest)], drop=1, trials=6)
    assert smallest <= pick.cost.lut <= 1.05 * smallest


@given(st.integers(150, 20_000), st.integers(150, 20_000))
def test_a_further_start_never_gives_a_larger_design_and_wins_where_it_is_better(exact, tables):
    alone = searched([first := Toy("exact", exact)], drop=1)
    both = searched([again := Toy("exact", exact), Toy("tables", tables)], drop=1)
    assert first.asked == again.asked
    assert both.cost.lut <= alone.cost.lut
    assert both.start == "tables" or tables > 0.89 * alone.cost.lut


@given(st.integers(100, 12_000), st.integers(1, 3000))
def test_a_larger_budget_never_gives_a_worse_design(budget, more):
    small, large = (
        searched([Toy("a", 900), Toy("b", 500, least=2000)], most)
        for most in (budget, budget + more)
    )
    assert small.cost.lut <= budget
    assert large.drop <= small.drop


def test_a_start_that_cannot_beat_the_best_so_far_is_given_up_after_one_design():
    searched([Toy("a", 1000), worse := Toy("b", 5000)], drop=1)
    assert len(worse.asked) == 1


@pytest.mark.parametrize(("budget", "luts"), [(None, 10_000), (4000, 4000)])
def test_where_all_cuts_lose_too_much_the_pick_is_exact_or_the_nearest(budget, luts):
    pick = searched([toy := Toy("a", 10**6)], budget, drop=1)
    assert (pick.cost.lut, pick is EXACT) == (luts, budget is None)
    assert len(toy.asked) <= 3


def test_blocks_with_a_budget_of_their_own_are_free_until_they_run_out():
    layer, goal = Cost(lut=100, bram18=2), Goal({"lut": 900, "bram18": 10}, None, 1)
    assert goal.weigh(layer, Cost(bram18=5)) == 100
    assert goal.weigh(layer, Cost(bram18=10)) == 100 + 2 * 288
    assert Goal({"lut": 900}, None, 1).weigh(layer, Cost(bram18=5)) == layer.area
