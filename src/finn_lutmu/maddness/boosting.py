"""Grows a LUT-MU by gradient boosting, with a charge for each LUT that it takes.

A tree compares one feature with one cut at each level, and serves one output. Its entries are whole
steps apart from the start, so later trees make up for the rounding. Whenever the forest has grown
by a tenth, each tree chooses one level and its entries again.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from finn_lutmu.maddness import boosting_kernels as kernels

_SWEEP, _SNAPSHOT = 1.1, 1.02  # the growth from one to the next
_ADDER_LUTS = 0.47  # for each bit of an entry
_WORTH = 0.175  # of a LUT, as a share of what a new tree gains
_FIRST_USER = 0.5  # the share of a comparator's LUTs that it pays, as others will use it too
_STEP = 3.5  # rounding to it loses about what the bit that it saves is worth
_SPLIT_CELLS, _SPLIT_FEATURES = 2**19, 64  # that one split is chosen from
_MOST_TREES = 8000


@dataclass(frozen=True)
class Problem:
    """The first `training` rows are fitted, and the others are for validation."""

    bins: np.ndarray  # (features, rows) uint8: how many of its feature's cuts a value reaches
    prices: np.ndarray  # (features, cuts): the LUTs of each comparison; huge where there is none
    targets: np.ndarray  # (outputs, rows) float32
    weights: np.ndarray  # (rows,) float32
    training: int
    has_classes: bool  # then targets are probabilities: of each class, or of the second of two

    def loss(self, scores: np.ndarray) -> float:
        """The cross entropy or the squared error, for (outputs, validation rows) scores."""
        targets = self.targets[:, self.training :]
        losses = np.square(scores - targets).mean(axis=0)
        if self.has_classes:
            totals = np.logaddexp.reduce(scores, initial=0 if len(scores) == 1 else -np.inf)
            losses = totals - (targets * scores).sum(axis=0)
        return float(np.average(losses, weights=self.weights[self.training :]))


class Tree(NamedTuple):
    output: int
    features: np.ndarray  # (depth,)
    cuts: np.ndarray  # (depth,): a level goes right where the bin is greater
    entries: np.ndarray  # (leaves,)
    bits: int


class Forest(NamedTuple):
    """An output's score is its bias, plus an entry of each of its trees."""

    trees: tuple[Tree, ...]
    biases: np.ndarray
    step: float
    luts: float  # of comparators, tables and adders
    loss: float  # in validation


class Booster:
    """Args:
    shrinkage: how firmly entries are held near zero. Few or noisy rows want more.
    """

    def __init__(
        self, problem: Problem, depth: int, most_bits: int, shrinkage: float, seed: int
    ) -> None:
        self._problem, self._depth, self._shrinkage = problem, depth, shrinkage
        self._random = np.random.default_rng(seed)
        self._weights = problem.weights[: problem.training]
        bits, outputs = np.arange(most_bits + 1), len(problem.targets)
        self._table_luts = np.ceil(bits * max(2**depth / 64, 0.5)) + _ADDER_LUTS * bits
        self._trees: list[Tree] = []
        self._uses = np.zeros(problem.prices.shape, int)  # of each comparison
        self._counts = np.zeros(outputs)  # of each output's trees
        self._gains = np.full(outputs, np.inf)  # of each output's newest tree
        self._curvatures = np.zeros(outputs)  # and the weight of all its leaves
        self._worth, self._step, self._thrift = 0.0, 0.0, 1.0

        means = np.average(problem.targets[:, : problem.training], 1, self._weights).astype(float)
        self._biases, self._totals = means, np.empty(0)
        if problem.has_classes:
            means = means.clip(1e-6, 1 - 1e-6)
            means = means / (1 - means) if outputs == 1 else means
            self._biases = np.log(means)
            self._totals = np.full(len(problem.weights), means.sum() + (outputs == 1))
        self._state = np.repeat(means[:, None], len(problem.weights), axis=1)

    def _leaves(self, features: np.ndarray, cuts: np.ndarray) -> np.ndarray:
        return kernels.leaves_of(self._problem.bins, features, cuts)

    def _slopes(self, output: int) -> np.ndarray:
        targets = self._problem.targets[output]
        return kernels.slopes_of(self._state[output], self._totals, targets, self._weights)

    def _penalty(self, output: int) -> tuple[float, float]:
        """What is added to a leaf's curvature, and its factor. With more trees, each does less."""
        count = self._counts[output]
        return 1 + 8 * self._shrinkage**2 * count, 1 + self._shrinkage * count**0.5

    def _sample(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bins and slopes that splits are chosen on."""
        bins = self._problem.bins
        count = _SPLIT_CELLS // int(np.clip(len(bins), 8, _SPLIT_FEATURES))
        if len(slopes) < 1.5 * count:
            return bins, slopes
        rows, slopes = kernels.sampled(slopes, count, self._random.random())
        return bins.take(rows, axis=1), slopes

    def _choose_level(self, tree: Tree, level: int, sample: tuple[np.ndarray, np.ndarray]) -> None:
        """In place, for the levels above it."""
        bins, slopes = sample
        odds = self._random.random(len(bins)) + self._uses.any(axis=1) / 2
        odds[tree.features[level]] = np.inf
        charge = _FIRST_USER * self._worth + 1e-9
        tree.features[level], tree.cuts[level] = kernels.best_split(
            bins,
            kernels.leaves_of(bins, tree.features[:level], tree.cuts[:level]),
            slopes,
            np.argsort(-odds)[:_SPLIT_FEATURES],
            np.where(self._uses, 0, self._problem.prices * charge),
            *self._penalty(tree.output),
        )

    def _fit(self, tree: Tree, slopes: np.ndarray, is_new: bool) -> None:
        """Give the tree its entries and put it into the forest, if it is worth its LUTs."""
        output, leaves = tree.output, self._leaves(tree.features, tree.cuts)
        pulls, curvatures = kernels.sum_by_leaf(leaves, slopes, 2**self._depth).T
        ridge, damping = self._penalty(output)
        shift, weights = pulls.sum() / (curvatures.sum() + ridge), curvatures * damping + ridge
        wanted = (pulls - shift * curvatures) / weights
        if is_new:
            self._gains[output], self._curvatures[output] = weights @ wanted**2 / 2, weights.sum()
            worth = max(self._thrift * _WORTH * self._gains[output], 1e-9)
            self._worth = (self._worth or worth) ** 0.7 * worth**0.3
            self._step = self._step or self._best_step()
        charges = self._worth * self._table_luts
        entries, bits = kernels.round_entries(wanted, weights, self._step, charges)
        if bits:
            self._biases[output] += shift
            self._count(tree, 1, leaves, entries + shift)
            self._trees.append(tree._replace(entries=entries, bits=bits))

    def _count(self, tree: Tree, change: int, leaves: np.ndarray, entries: np.ndarray) -> None:
        kernels.add_entries(self._state[tree.output], self._totals, leaves, entries)
        self._uses[tree.features, tree.cuts] += change
        self._counts[tree.output] += change

    def _best_step(self) -> float:
        return _STEP * (self._worth / self._curvatures[self._curvatures > 0].mean()) ** 0.5

    def _add_tree(self) -> None:
        features, cuts = np.zeros((2, self._depth), int)
        tree = Tree(int(self._gains.argmax()), features, cuts, np.empty(0), 0)
        slopes = self._slopes(tree.output)
        sample = self._sample(slopes)
        for level in range(self._depth):
            self._choose_level(tree, level, sample)
        self._fit(tree, slopes, is_new=True)

    def _sweep(self) -> None:
        if not 0.8 < self._best_step() / self._step < 1.25:
            self._step = self._best_step()
        trees, self._trees = self._trees, []
        for tree in trees:
            leaves, slopes = self._leaves(tree.features, tree.cuts), self._slopes(tree.output)
            kernels.leave_out(slopes, leaves, tree.entries)
            self._count(tree, -1, leaves, -tree.entries)
            turned = tree._replace(features=np.roll(tree.features, 1), cuts=np.roll(tree.cuts, 1))
            self._choose_level(turned, self._depth - 1, self._sample(slopes))
            self._fit(turned, slopes, is_new=False)

    def _forest(self) -> Forest:
        problem, scores = self._problem, self._state[:, self._problem.training :]
        luts = problem.prices[self._uses > 0].sum()
        luts += self._table_luts[[tree.bits for tree in self._trees]].sum()
        loss = problem.loss(np.log(scores) if problem.has_classes else scores)
        return Forest(tuple(self._trees), self._biases.copy(), self._step, luts, loss)

    def forests(self, most_luts: float) -> Iterator[Forest]:
        """Ever larger ones, until they pass this size, or twice the trees do no better in
        validation. A larger size gives the same ones first.
        """
        swept, shown, kept, best, best_at = 0, 0, 0, np.inf, 0
        for added in range(1, _MOST_TREES):
            self._add_tree()
            if added >= _SWEEP * swept:
                self._sweep()
                self._thrift *= 0.95 if len(self._trees) <= kept and added > 32 else 1
                swept, kept = added, len(self._trees)
            if added >= _SNAPSHOT * shown or added == swept:
                forest, shown = self._forest(), added
                if forest.luts > 1.1 * most_luts:  # a sweep may still bring it back
                    return
                if forest.trees and forest.luts <= most_luts:
                    yield forest
                if forest.loss < 0.998 * best:
                    best, best_at = forest.loss, added
                if added > 2 * best_at + 32 * len(self._gains):
                    return
