"""Chooses among each part's cuts, for the least damage within a size. It knows no network."""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from finn_lutmu.finetune.shrinking import Cut, Forms


class _Step(NamedTuple):
    damage: float  # more than now
    saving: float
    part: int
    cut: int


class Allocation:
    """Args:
    forms: Each layer's, as it is.
    parts: For each, the cuts to choose from. It starts at the first.
    size: Of a layer of some form.
    """

    def __init__(
        self, forms: Forms, parts: Sequence[Sequence[Cut]], size: Callable[[Any], float]
    ) -> None:
        self._forms, self._parts, self._size = forms, parts, size
        self._chosen, self._touching = [0] * len(parts), defaultdict(list)
        for place, cuts in enumerate(parts):
            for name in cuts[0].changes:
                self._touching[name].append(place)
        self.total = sum(map(size, self.forms.values()))

    def _form(self, name: str, instead: tuple[int, int] = (-1, 0)) -> Any:
        form = self._forms[name]
        for part in self._touching[name]:
            cut = instead[1] if part == instead[0] else self._chosen[part]
            form = self._parts[part][cut].changes[name](form)
        return form

    @property
    def forms(self) -> Forms:
        return {name: self._form(name) for name in self._forms}

    @property
    def cuts(self) -> list[Cut]:
        return [part[cut] for part, cut in zip(self._parts, self._chosen, strict=True)]

    @property
    def damages(self) -> dict[str, float]:
        """By layer. Those that a cut touches share its damage."""
        cuts = self.cuts
        return {
            name: sum(cuts[part].damage / len(cuts[part].changes) for part in self._touching[name])
            for name in self._forms
        }

    def _step(self, part: int, cut: int) -> _Step:
        now, then = (self._parts[part][place] for place in (self._chosen[part], cut))
        saving = sum(
            self._size(self._form(name)) - self._size(self._form(name, (part, cut)))
            for name in now.changes
        )
        return _Step(then.damage - now.damage, saving, part, cut)

    def _steps(self, part: int) -> Iterator[_Step]:
        return (self._step(part, cut) for cut in range(len(self._parts[part])))

    def _best_cut(self, part: int, excess: float) -> tuple[float, _Step | None]:
        """A cut is judged by what it must save, and not by what it saves beyond that."""
        steps = (step for step in self._steps(part) if step.saving > 0)
        rated = ((step.damage / min(step.saving, excess), step) for step in steps)
        return min(rated, default=(math.inf, None))

    def _take(self, step: _Step) -> None:
        self._chosen[step.part] = step.cut
        self.total -= step.saving

    def fit(self, most: float) -> "Allocation":
        """Cut until the total is at most this, or nothing is left. Then spend what is to spare."""
        # A cut only gets less worth while as others are made, so most ratings need no renewing.
        queue = [(-math.inf, part) for part in range(len(self._parts))]
        while queue and self.total > most:
            _, part = heapq.heappop(queue)
            rating, step = self._best_cut(part, self.total - most)
            if step is None:
                continue
            if not queue or rating <= queue[0][0]:
                self._take(step)
            heapq.heappush(queue, (rating, part))
        while self.total <= most:
            steps = (
                self._step(part, cut)
                for part, cuts in enumerate(self._parts)
                for cut in range(len(cuts))
                if cuts[cut].damage < cuts[self._chosen[part]].damage
            )
            if (
                step := min((s for s in steps if self.total - s.saving <= most), default=None)
            ) is None:
                break
            self._take(step)
        return self
