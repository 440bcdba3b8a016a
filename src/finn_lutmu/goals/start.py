"""Where a search begins: the network as it is, with tables in it, or as built by default."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.config import (
    GOAL_OPTIONS,
    LutmuConfig,
    filled_in,
    options_of_layer,
    overlay,
    without,
)
from finn_lutmu.finetune.schedules import FineTuning
from finn_lutmu.finetune.shrinking_twin import ShrinkingTwin
from finn_lutmu.fitting.growing import can_grow
from finn_lutmu.fitting.network import fit_layers
from finn_lutmu.fitting.perceptron import fit_perceptron, is_perceptron
from finn_lutmu.fitting.plan import LayerPlan, plan_layers
from finn_lutmu.goals.goal import Design, Goal
from finn_lutmu.goals.grown_trees import GrownTrees
from finn_lutmu.goals.search import WORTH_TRYING, Start
from finn_lutmu.goals.stages import Stages
from finn_lutmu.goals.swaps import choose_tables
from finn_lutmu.graph.layers import TRAINING_RECORD, is_approximate, is_grown, lookup_nodes
from finn_lutmu.model_files.fits import stored_fit
from finn_lutmu.util.progress import say

_FEW_FEATURES = 64  # on so few, grown trees do better than any that are drawn and trained
_MOST_STAGES = 3  # for one budget. The first meets it, unless its last epochs add cells.
_NO_PROGRESS = 0.99
_LEAST_FILL = 0.7  # of a budget, below which the default build is no rival


def _fitted(
    stages: Stages, root: ModelWrapper, config: LutmuConfig, fit: Callable[[], ModelWrapper]
) -> ModelWrapper:
    return stored_fit("fit", root, stages.data, config, fit)


@dataclass
class Shrinking:
    """Cuts a network while it trains. That is `root`, which may have tables from earlier builds."""

    stages: Stages
    root: ModelWrapper

    def first(self, goal: Goal) -> ModelWrapper | None:
        return self.root

    @property
    def name(self) -> str:
        return "resumed" if is_approximate(self.root) else "exact"

    def smallest(self, model: ModelWrapper) -> ModelWrapper:
        stages = self.stages
        twin = ShrinkingTwin(model, stages.data.task, stages.config, stages.goal.cycles)
        twin.cut_all()
        return twin.export()

    def _begin(self, goal: Goal) -> Design | None:
        """Unless no cuts could bring it within the user's limits."""
        stages = self.stages
        if (model := self.first(goal)) is None:
            return None
        design = (
            stages.exact_design if model is stages.exact else stages.graded(self.name, model, False)
        )
        is_in_reach = stages.goal.fits(design.cost) or stages.goal.fits(
            stages.measure(self.smallest(model), count=False)[0]
        )
        return design if is_in_reach else None

    def designs(self, goal: Goal, parent: Design | None) -> Iterator[Design]:
        if (design := parent or self._begin(goal)) is None:
            return
        for _ in range(_MOST_STAGES):
            before = self.stages.goal.fill(design.cost)
            yield (design := self.stages.train(design, goal))
            if not 1 < self.stages.goal.fill(design.cost) < _NO_PROGRESS * before:
                return


class Tables(Shrinking):
    """The same, once some of the exact layers are dense tables."""

    name = "tables"

    @cached_property
    def _replaceable(self) -> list[LayerPlan]:
        config = self.stages.config
        # These are within every limit on a table's size.
        coarse = filled_in(config, layers="all", codebook_length=2**20, tree_depth=1)
        plans = plan_layers(self.root, coarse, optional=True).replaced
        return [replace(plan, options=options_of_layer(config, plan.name)) for plan in plans]

    def first(self, goal: Goal) -> ModelWrapper | None:
        stages, root, plans = self.stages, self.root, self._replaceable
        data, config = stages.data, stages.config
        if not plans:
            return None
        if not is_approximate(root) and is_perceptron(root, plans):
            return _fitted(
                stages,
                root,
                config,
                lambda: fit_perceptron(root, plans, data.train, config, data.task),
            )
        names, whole = [plan.name for plan in plans], stages.measure(root, count=False)[0]
        sizes = choose_tables(root, names, data.task, config, goal, stages.constraints, whole)
        if not sizes:
            say("No table would pay at this frame rate and size.")
            return None
        say(f"Trying tables in {', '.join(sizes)}.")
        sized = overlay(config, LutmuConfig(layers=tuple(sizes), overrides=sizes))
        sized = filled_in(sized, tie_split_dims=True)
        plans = plan_layers(root, sized).replaced
        return _fitted(stages, root, sized, lambda: fit_layers(root, plans, data.train, sized))


@dataclass
class DefaultBuild:
    """What the same options build without a goal, where that could be the best."""

    stages: Stages

    def designs(self, goal: Goal, parent: Design | None) -> Iterator[Design]:
        stages, backend = self.stages, LutmuConfig(backend=self.stages.config.backend)
        config = overlay(without(stages.config, *GOAL_OPTIONS), backend)
        exact, data = stages.exact, stages.data
        if parent or not (plans := plan_layers(exact, config, optional=True).replaced):
            return
        model = _fitted(stages, exact, config, lambda: fit_layers(exact, plans, data.train, config))
        fill = goal.fill(stages.measure(model, count=False)[0])
        if fill > 1 / WORTH_TRYING or (goal.max_drop is None and fill < _LEAST_FILL):
            return
        if config.epochs:
            model, record = FineTuning(exact, data, config).run(model)
            model.set_metadata_prop(TRAINING_RECORD, json.dumps(record))
        yield stages.announced("default", stages.graded("default", model))


def starts_for(stages: Stages, root: ModelWrapper) -> list[Start]:
    """Exact layers come first, so that the search holds all the designs of `layers: none`."""
    layers, as_it_is = stages.config.layers, Shrinking(stages, root)
    trees: list[Start] = [GrownTrees(stages)] * can_grow(stages.exact, stages.data, stages.config)
    if is_grown(root):
        return trees
    tables = [] if trees and stages.data.train.shape[0] <= _FEW_FEATURES else [Tables(stages, root)]
    if lookup_nodes(root):
        return [as_it_is, *tables, *trees] if layers == "auto" else [as_it_is]
    if layers == "none":
        return [as_it_is]
    return [as_it_is] * (layers == "auto") + [*tables, DefaultBuild(stages), *trees]
