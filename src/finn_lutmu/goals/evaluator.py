"""Trains, prices and grades the designs of one search."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.config import LutmuConfig
from finn_lutmu.data.samples import Dataset
from finn_lutmu.design.cost import Cost
from finn_lutmu.estimate.constraints import Constraints
from finn_lutmu.estimate.designs import Estimate
from finn_lutmu.estimate.network import count_near_budget
from finn_lutmu.finetune.driver import Driver, choose_loss, choose_recipe, shared
from finn_lutmu.finetune.objective import Teacher
from finn_lutmu.finetune.tuning import is_convolutional
from finn_lutmu.fitting.growing import can_grow
from finn_lutmu.goals.cutting import CuttingTwin
from finn_lutmu.goals.goal import Design, Goal
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.layers import is_float, is_grown, lookup_nodes
from finn_lutmu.tasks.grading import Grader, in_words
from finn_lutmu.training import distributed
from finn_lutmu.util.progress import quiet, say

_CUT_FOR_THE_EPOCHS = 5  # a run has `epochs` for each time that it divides the size by this


@dataclass
class Evaluator:
    """Args:
    exact: The network before substitution.
    reference: What the loss of accuracy is measured from.
    estimate: Gives the design that the build would make of a network.
    """

    exact: ModelWrapper
    reference: BatchGraph
    data: Dataset
    config: LutmuConfig
    constraints: Constraints
    estimate: Callable[[ModelWrapper], Estimate]

    def __post_init__(self) -> None:
        self.goal = Goal.of(self.config, self.constraints.cycles)
        self._trained: list[Design] = []

    @cached_property
    def driver(self) -> Driver:
        grader = Grader(self.reference, self.data.validation, self.data.task)
        return Driver(self.exact, self.data, self.config, grader)

    @cached_property
    def can_grow_trees(self) -> bool:
        return can_grow(self.exact, self.data, self.config)

    def measure(self, model: ModelWrapper, count: bool = True) -> tuple[Cost, str]:
        """The cost and its source, which with `count` is Yosys near the budget."""
        found = None
        if not distributed.rank():
            with quiet():
                estimate = self.estimate(model)
            counted = count_near_budget(estimate, self.constraints, count and self.config.max_lut)
            found = (counted, "Yosys") if counted else (estimate.total, "estimate")
        found = distributed.from_first(found)
        assert found is not None
        return found

    def cost(self, model: ModelWrapper, count: bool = False) -> Cost:
        return self.measure(model, count)[0]

    def quality(self, model: ModelWrapper) -> tuple[float, float, float]:
        """Its score, its drop and that drop's margin."""
        grader = self.driver.grader
        outputs = grader.run(BatchGraph(model))
        score = distributed.from_first(float(np.mean(grader.scores(outputs))))
        return score, grader.drop(grader.reference_score, score), grader.margin(outputs)

    def graded(self, start: str, model: ModelWrapper, count: bool = True) -> Design:
        score, drop, margin = self.quality(model)
        return Design(start, model, *self.measure(model, count), score, drop, margin, fitted=score)

    @cached_property
    def exact_design(self) -> Design:
        """It is the reference itself, unless this build quantised it from a float model."""
        design = self.graded("exact", self.exact, count=not is_grown(self.exact))
        return design if is_float(self.reference.model) else replace(design, drop=0.0, margin=0.0)

    @cached_property
    def _given_teachers(self) -> list[Teacher]:
        grader, teachers = self.driver.grader, [Teacher(self.exact_design.score, self.exact)]
        if is_float(self.reference.model):
            teachers.append(Teacher(grader.reference_score, self.reference.model))
        return teachers

    def _best_teacher(self, student: Design) -> Teacher | None:
        """A perceptron's tables learn more from the labels alone than from any teacher."""
        is_perceptron = lookup_nodes(student.model) and not is_convolutional(student.model)
        if is_perceptron and choose_loss(self.config, self.data) == "labels":
            return None
        trained = [Teacher(one.score, one.model) for one in (*self._trained, student)]
        return max(*self._given_teachers, *trained, key=lambda teacher: teacher.score)

    def announced(self, name: str, design: Design) -> Design:
        cost, score = design.cost, in_words(self.driver.grader.metric, design.score)
        say(
            f"{name}: validation {score} in {cost.lut:,} LUT, {cost.bram18:,} BRAM18 and "
            f"{cost.dsp:,} DSP, an area of {cost.area:,} ({design.source})"
        )
        return design

    def train(self, parent: Design, goal: Goal) -> Design:
        """One run, in which the parent is cut to this budget."""
        recipe = choose_recipe(self.config, self.data, parent.model)
        cuts = math.ceil(math.log(max(2, goal.fill(parent.cost)), _CUT_FOR_THE_EPOCHS))
        recipe = replace(recipe, epochs=cuts * recipe.epochs)
        if not recipe.epochs:  # a pass with no steps still finds what matters least
            recipe = replace(recipe, epochs=1, learning_rate=0.0)
        twin = CuttingTwin(
            *(shared(parent.model), self.data.task, self.config, goal, self.constraints),
            measure=self.cost,
            steps=recipe.epochs * max(1, len(self.data.train) // recipe.batch_size),
        )
        name = f"{parent.start}-{1 + sum(d.start == parent.start for d in self._trained)}"
        self.driver.train(name, twin, recipe, self._best_teacher(parent), len(parent.runs))
        design = replace(
            self.graded(parent.start, shared(twin.export())),
            runs=(*parent.runs, name),
            fitted=parent.fitted,
            damage={key: parent.damage.get(key, 0) + own for key, own in twin.damage.items()},
        )
        self._trained.append(design)
        return self.announced(name, design)
