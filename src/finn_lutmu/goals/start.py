"""Where a search begins: the network as it is, with tables in it, or as built by default."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.config import (
    GOAL_OPTIONS,
    LutmuConfig,
    backend_of,
    filled_in,
    options_of_layer,
    overlay,
    without,
)
from finn_lutmu.finetune.schedules import FineTuning
from finn_lutmu.finetune.shrinking_twin import ShrinkingTwin
from finn_lutmu.fitting.network import fit_layers
from finn_lutmu.fitting.perceptron import fit_perceptron, is_perceptron
from finn_lutmu.fitting.plan import LayerPlan, plan_layers
from finn_lutmu.goals.evaluator import Evaluator
from finn_lutmu.goals.goal import Design, Goal
from finn_lutmu.goals.grown_trees import GrownTrees
from finn_lutmu.goals.search import WORTH_TRYING, Start
from finn_lutmu.goals.swaps import choose_tables
from finn_lutmu.graph.layers import TRAINING_RECORD, is_approximate, is_grown, lookup_nodes
from finn_lutmu.model_files.fits import stored_fit
from finn_lutmu.util.progress import say

_FEW_FEATURES = 64  # on so few, grown trees do better than any that are drawn and trained
_MOST_RUNS = 3  # for one budget. The first meets it, unless its last epochs add cells.
_NO_PROGRESS = 0.99
_LEAST_FILL = 0.7  # of a budget, below which the default build is no rival


@dataclass
class Shrinking:
    """Cuts a network while it trains. That is `root`, which may have tables from earlier builds."""

    evaluator: Evaluator
    root: ModelWrapper

    def first(self, goal: Goal) -> ModelWrapper | None:
        return self.root

    @property
    def name(self) -> str:
        return "resumed" if is_approximate(self.root) else "exact"

    def smallest(self, model: ModelWrapper) -> ModelWrapper:
        evaluator = self.evaluator
        twin = ShrinkingTwin(model, evaluator.data.task, evaluator.config, evaluator.goal.cycles)
        twin.cut_all()
        return twin.export()

    def _begin(self, goal: Goal) -> Design | None:
        """Unless no cuts could bring it within the user's limits."""
        evaluator = self.evaluator
        if (model := self.first(goal)) is None:
            return None
        is_exact, fits = model is evaluator.exact, evaluator.goal.fits
        design = evaluator.exact_design if is_exact else evaluator.graded(self.name, model, False)
        return design if fits(design.cost) or fits(evaluator.cost(self.smallest(model))) else None

    def designs(self, goal: Goal, parent: Design | None) -> Iterator[Design]:
        if (design := parent or self._begin(goal)) is None:
            return
        for _ in range(_MOST_RUNS):
            before = self.evaluator.goal.fill(design.cost)
            yield (design := self.evaluator.train(design, goal))
            if not 1 < self.evaluator.goal.fill(design.cost) < _NO_PROGRESS * before:
                return


class Tables(Shrinking):
    """The same, once some of the exact layers are dense tables."""

    name = "tables"

    @cached_property
    def _replaceable(self) -> list[LayerPlan]:
        config = self.evaluator.config
        # These are within every limit on a table's size.
        coarse = filled_in(config, layers="all", codebook_length=2**20, tree_depth=1)
        plans = plan_layers(self.root, coarse, optional=True).replaced
        return [replace(plan, options=options_of_layer(config, plan.name)) for plan in plans]

    def first(self, goal: Goal) -> ModelWrapper | None:
        evaluator, root, plans = self.evaluator, self.root, self._replaceable
        data, config = evaluator.data, evaluator.config
        if not plans:
            return None
        if not is_approximate(root) and is_perceptron(root, plans):
            fit = partial(fit_perceptron, root, plans, data.train, config, data.task)
            return stored_fit("fit", root, data, config, fit)
        names, whole = [plan.name for plan in plans], evaluator.cost(root)
        sizes = choose_tables(root, names, data.task, config, goal, evaluator.constraints, whole)
        if not sizes:
            say("No table would pay at this frame rate and size.")
            return None
        say(f"Trying tables in {', '.join(sizes)}.")
        sized = overlay(config, LutmuConfig(layers=tuple(sizes), overrides=sizes))
        sized = filled_in(sized, tie_split_dims=True)
        plans = plan_layers(root, sized).replaced
        fit = partial(fit_layers, root, plans, data.train, sized)
        return stored_fit("fit", root, data, sized, fit)


@dataclass
class DefaultBuild:
    """What the same options build without a goal, where that could be the best."""

    evaluator: Evaluator

    def designs(self, goal: Goal, parent: Design | None) -> Iterator[Design]:
        evaluator, backend = self.evaluator, LutmuConfig(backend=backend_of(self.evaluator.config))
        config = overlay(without(evaluator.config, *GOAL_OPTIONS), backend)
        exact, data = evaluator.exact, evaluator.data
        if parent or not (plans := plan_layers(exact, config, optional=True).replaced):
            return
        fit = partial(fit_layers, exact, plans, data.train, config)
        model = stored_fit("fit", exact, data, config, fit)
        fill = goal.fill(evaluator.cost(model))
        if fill > 1 / WORTH_TRYING or (goal.max_drop is None and fill < _LEAST_FILL):
            return
        if config.epochs:
            model, record = FineTuning(exact, data, config).run(model)
            model.set_metadata_prop(TRAINING_RECORD, json.dumps(record))
        yield evaluator.announced("default", evaluator.graded("default", model))


def starts_for(evaluator: Evaluator, root: ModelWrapper) -> list[Start]:
    """Exact layers come first, so that the search holds all the designs of `layers: none`."""
    layers, as_it_is = evaluator.config.layers, Shrinking(evaluator, root)
    trees: list[Start] = [GrownTrees(evaluator)] * evaluator.can_grow_trees
    if is_grown(root):
        return trees
    has_few_features = trees and evaluator.data.train.shape[0] <= _FEW_FEATURES
    tables = [] if has_few_features else [Tables(evaluator, root)]
    if lookup_nodes(root):
        return [as_it_is, *tables, *trees] if layers == "auto" else [as_it_is]
    if layers == "none":
        return [as_it_is]
    return [as_it_is] * (layers == "auto") + [*tables, DefaultBuild(evaluator), *trees]
