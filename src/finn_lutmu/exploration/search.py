"""Finds the settings that trade predicted cost against predicted damage best."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

import numpy as np

from finn_lutmu.exploration.goal import PRICES, Goal, Usage
from finn_lutmu.exploration.pricing import Pricing
from finn_lutmu.exploration.settings import Choice, Setting

T = TypeVar("T")

_RATES = np.geomspace(0.03, 300, 48)  # of cost against damage, with both 1 for a middling choice
_STEP = 1.05  # in cost between neighbours on the front; a trial could not tell less apart
_MOST_GAP_ENDS = 24
_SCARCITY = 8  # how much dearer a resource gets when the budget runs out of it
_STYLE_THAT_SPARES = {"lut": "block", "bram18": "distributed", "dsp": "auto"}
_LATENESS = 1e12  # the price of missing the frame rate, which outweighs all else


@dataclass(frozen=True, eq=False)
class Candidate:
    choice: Choice
    ram_style: str
    usage: Usage  # predicted
    damage: float  # predicted


def pareto(items: Iterable[T], costs: Callable[[T], tuple[float, float]]) -> list[T]:
    """The items that no other matches in both costs, by rising first cost."""
    front: list[T] = []
    for item in sorted(items, key=costs):
        if not front or costs(item)[1] < costs(front[-1])[1]:
            front.append(item)
    return front


def spread(items: list[T], count: int) -> list[T]:
    places = np.linspace(0, len(items) - 1, min(count, len(items))).round()
    return [items[int(place)] for place in places]


class Search:
    def __init__(self, pricing: Pricing, goal: Goal, allow_exact: bool) -> None:
        self._pricing, self._goal = pricing, goal
        self._damages: dict[str, dict[Setting | None, float]] = {}
        for name, layer in pricing.layers.items():
            if layer.sensitivity:
                self._damages[name] = {s: fit.damage for s, fit in layer.sensitivity.fits.items()}
                self._damages[name].update({None: 0.0} if allow_exact else {})

    def fronts(self) -> tuple[list[Candidate], list[Candidate]]:
        """The front within the budget or else nearest to it, and what more budget would buy."""
        goal = self._goal
        prices = PRICES[goal.minimise]
        found = list(self._sweep(prices, "auto"))
        scarce = {key for candidate in found for key in goal.excess(candidate.usage)}
        for key in sorted(scarce & _STYLE_THAT_SPARES.keys()):
            area = PRICES["area"]
            dearer = area._replace(**{key: _SCARCITY * getattr(area, key)})
            found += self._sweep(dearer, _STYLE_THAT_SPARES[key])
        least = min(goal.overrun(candidate.usage) for candidate in found)
        within = self._thinned(self._filled(found, least))
        beyond = [c for c in pareto(found, self._costs) if c.damage < within[-1].damage]
        return within, self._thinned([c for c in beyond if goal.overrun(c.usage) > least])

    def _costs(self, candidate: Candidate) -> tuple[float, float]:
        return self._goal.cost(candidate.usage), candidate.damage

    def _filled(self, found: list[Candidate], most_overrun: float) -> list[Candidate]:
        """A weighted sum finds only the convex hull, so try the neighbours of each gap's ends."""
        tried: set[Candidate] = set()
        while True:
            allowed = (c for c in found if self._goal.overrun(c.usage) <= most_overrun)
            front = pareto(allowed, self._costs)
            gaps = {
                end: self._costs(dear)[0] / self._costs(cheap)[0]
                for cheap, dear in pairwise(front)
                for end in (cheap, dear)
                if end not in tried and self._costs(dear)[0] > _STEP**2 * self._costs(cheap)[0]
            }
            if not gaps or len(tried) == _MOST_GAP_ENDS:
                return front
            tried.add(end := max(gaps, key=gaps.__getitem__))
            found = front + [
                self._candidate({**end.choice, name: setting}, end.ram_style)
                for name in end.choice
                for setting in self._options(end.choice, name)
            ]

    def _thinned(self, front: list[Candidate]) -> list[Candidate]:
        kept = front[-1:]
        for candidate in reversed(front[:-1]):
            if _STEP * self._costs(candidate)[0] <= self._costs(kept[0])[0]:
                kept.insert(0, candidate)
        return kept

    def _options(self, choice: Choice, name: str) -> list[Setting | None]:
        """A build needs at least one LUT-MU."""
        has_another = any(setting for other, setting in choice.items() if other != name)
        return [setting for setting in self._damages[name] if setting or has_another]

    def _candidate(self, choice: Choice, ram_style: str) -> Candidate:
        damage = sum(self._damages[name][setting] for name, setting in choice.items())
        return Candidate(
            dict(choice), ram_style, self._pricing.of_design(choice, ram_style), damage
        )

    def _sweep(self, prices: Usage, ram_style: str) -> Iterator[Candidate]:
        """Go from cheap to faithful and back, since each direction gets stuck in other places."""
        choice = {
            name: sorted(damages, key=damages.__getitem__)[len(damages) // 2]
            for name, damages in self._damages.items()
        }
        middling = self._candidate(choice, ram_style)
        unit = middling.usage.priced(prices) / middling.damage
        for rate in unit * np.concatenate([_RATES, _RATES[::-1]]):
            moved = True
            while moved:
                moved = False
                for name in reversed(choice):
                    if self._improve(choice, name, prices, ram_style, rate):
                        moved = True
                        yield self._candidate(choice, ram_style)
        yield middling

    def _improve(
        self, choice: dict[str, Setting | None], name: str, prices: Usage, style: str, rate: float
    ) -> bool:
        """Give one layer its best setting, counting what that prunes from the layers before it."""
        affected, before = [name, *self._pricing.writers_for(name)], choice[name]

        def total(setting: Setting | None) -> float:
            choice[name] = setting
            parts = [self._pricing.of_layer(layer, choice, style) for layer in affected]
            late = sum(max(0, part.cycles / self._goal.cycles - 1) for part in parts)
            cost = sum(part.priced(prices) for part in parts) + _LATENESS * late
            return cost + rate * self._damages[name][setting]

        choice[name] = min([before, *self._options(choice, name)], key=total)  # a tie stays
        return choice[name] != before
