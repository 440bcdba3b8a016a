"""Tries each start in turn, at the sizes that a goal leads to, and picks the best design."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

from finn_lutmu.goals.goal import Design, Goal

# The share of its size that a design is cut to: with much accuracy to spare, and with little.
_BOLD_CUT, _CAREFUL_CUT = 0.5, 0.7
WORTH_TRYING = 0.9  # the share of the best size so far at which a further start must still do
_NO_PROGRESS = 0.98
_MOST_SIZES = 10  # for one start


class Start(Protocol):
    """One way to designs of any size."""

    def designs(self, goal: Goal, parent: Design | None) -> Iterator[Design]:
        """From `parent`, or from the beginning. The last is the nearest to the goal's budget."""


@dataclass
class Search:
    """What one start is asked depends only on those before it. So further ones can only gain."""

    goal: Goal
    exact: Design | None  # the user's network as it is
    trials: int = 3
    designs: list[Design] = field(default_factory=list)

    def run(self, starts: Iterable[Start]) -> Design | None:
        """The best design that meets the goal, or else the nearest."""
        for place, start in enumerate(starts):
            if self.goal.max_drop is None:
                self._try(start, self.goal, None)
            else:
                self._down_to_accuracy(start, is_first=not place)
        return self.best

    def _size(self, design: Design) -> int:
        return self.goal.size(design.cost)

    def _rank(self, design: Design) -> tuple[float, ...]:
        overrun = max(1.0, self.goal.fill(design.cost), design.cost.cycles / self.goal.cycles)
        if self.goal.max_drop is not None and self.goal.allows(design):
            return overrun, 0, self._size(design)
        return overrun, 1, design.drop, self._size(design)

    def _beats_exact(self, design: Design) -> bool:
        """A design that is no smaller than the exact one must do what that cannot."""
        return (
            self.exact is None
            or self._size(design) < self._size(self.exact)
            or self._rank(design)[:2] < self._rank(self.exact)[:2]
            or design.drop + design.margin < self.exact.drop
        )

    @property
    def best(self) -> Design | None:
        candidates = filter(None, [self.exact, *filter(self._beats_exact, self.designs)])
        return min(candidates, key=self._rank, default=None)

    def _try(self, start: Start, goal: Goal, parent: Design | None) -> list[Design]:
        count = len(self.designs)
        for design in start.designs(goal, parent):
            self.designs.append(design)
            if not goal.allows(design):  # smaller ones would lose more still
                break
        return self.designs[count:]

    def _down_to_accuracy(self, start: Start, is_first: bool) -> None:
        """Cut until a design loses too much, and then close in on the boundary."""
        assert self.goal.max_drop is not None
        best = self.best
        is_met = best is not None and self.goal.is_met(best)
        enough, too_small = self._size(best) if best and (is_first or is_met) else math.inf, 0
        size = enough * (_BOLD_CUT if is_first else WORTH_TRYING)
        parent, tries = None, self.trials
        for _ in range(_MOST_SIZES):
            goal = self.goal if math.isinf(size) else self.goal.within(size)
            if not (found := self._try(start, goal, parent)):
                return
            if accurate := list(filter(self.goal.allows, found)):
                if parent and self._size(accurate[-1]) > _NO_PROGRESS * enough:
                    return
                parent, is_met = accurate[-1], True
                enough = min(enough, self._size(parent))
            if not self.goal.allows(last := found[-1]):
                is_stuck = _NO_PROGRESS * self._size(last) <= too_small  # as on a budget
                too_small = self._size(last)
                if is_stuck or too_small > _NO_PROGRESS * enough or not (is_first or parent):
                    return
            if not (tries := tries - bool(too_small)):
                return
            if too_small:
                is_last_hope = tries == 1 and not is_met
                size = enough if is_last_hope else math.sqrt(too_small * enough)
            else:
                has_spare = last.drop + last.margin < self.goal.max_drop / 2
                size = enough * (_BOLD_CUT if has_spare else _CAREFUL_CUT)
