"""What a search found, and the files that say so."""

import csv
import io
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from finn_lutmu.config import CONFIG_VERSION, LutmuConfig
from finn_lutmu.exploration import plots
from finn_lutmu.exploration.goal import PRICES, RESOURCE_NAMES, Goal, Usage
from finn_lutmu.exploration.search import pareto
from finn_lutmu.exploration.sensitivity import Sensitivity
from finn_lutmu.exploration.settings import Choice, describe_setting
from finn_lutmu.util.atomic import atomic, remove, write_texts

PICK, NEAREST, BUILD, JOURNAL = "pick.yaml", "nearest.yaml", "build", "journal"
FRONT, PLOT, SENSITIVITY = "front.csv", "front.png", "sensitivity.csv"
OUTPUTS = (PICK, NEAREST, BUILD, FRONT, PLOT, SENSITIVITY)


@dataclass(frozen=True, eq=False)
class Point:
    """One measured design."""

    stage: str  # exact, uniform, fitted, tuned or built
    choice: Choice
    config: LutmuConfig
    usage: Usage  # estimated
    score: float  # on the validation split
    drop: float  # in percentage points below the exact network

    @property
    def settings(self) -> str:
        return " ".join(map(describe_setting, self.choice.values()))


@dataclass(frozen=True)
class Exploration:
    """The result of `explore`. Callers do not construct one.

    Its fields `source`, `folder`, `goal`, `metric`, `points` and `best` are internal.

    Attributes:
        met: Whether a design meets the goal. If none does, `misses` says why.
        config: The options of the pick, or else of the design that came nearest.
        report: The contents of the pick's report/lutmu.json, or None if there is no pick.
        command: The `lutmu build` command for that config.
        rows: All designs that were scored, as in front.csv. `plot()` draws them.
    """

    source: Path
    folder: Path
    goal: Goal
    metric: str
    points: list[Point]
    best: Point  # the pick, or else what came nearest
    report: dict[str, Any] | None  # of the pick's build

    @property
    def misses(self) -> list[str]:
        return self.goal.misses(self.best.usage, self.best.drop)

    @property
    def met(self) -> bool:
        return not self.misses

    @property
    def config(self) -> LutmuConfig:
        return self.best.config

    @property
    def command(self) -> str:
        """The build that the config is meant for."""
        target, file = self.goal.target, self.folder / (PICK if self.met else NEAREST)
        flags = (
            f"--part {target.part} --clock-mhz {target.clock_mhz:.12g} --target-fps {target.fps}"
        )
        return f"{shlex.join(['lutmu', 'build', str(self.source), '--config', str(file)])} {flags}"

    def stated(self, score: float) -> float:
        """A score in the metric's own terms: an error is 1 less the score."""
        return 1 - score if self.metric == "output_error" else score

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The content of front.csv."""
        goal, front = self.goal, []
        for stage in ("fitted", "tuned"):
            points = [point for point in self.points if point.stage == stage]
            front += pareto(points, lambda point: (goal.cost(point.usage), point.drop))
        return [
            {
                "stage": point.stage,
                "on_front": point in front,
                "within_budget": not goal.excess(point.usage),
                "validation": round(self.stated(point.score), 6),
                "drop_points": round(point.drop, 4),
                "area": round(point.usage.priced(PRICES["area"])),
                **{
                    key: round(getattr(point.usage, key))
                    for key in (*RESOURCE_NAMES, "parameter_bits")
                },
                "frames_per_second": goal.frames_per_second(point.usage),
                "ram_style": point.config.ram_style,
                **{name: describe_setting(setting) for name, setting in point.choice.items()},
            }
            for point in self.points
        ]

    def plot(self) -> plots.Picture:
        floor = self.best.score + (self.best.drop - self.goal.max_drop) / 100
        return plots.front(
            self.rows, self.goal.minimise, self.metric.replace("_", " "), self.stated(floor)
        )


def _as_csv(rows: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _as_yaml(exploration: Exploration) -> str:
    config = exploration.config
    options = config.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    for key in {"data", "checkpoint_dir"} & options.keys():
        path = getattr(config, key)
        options[key] = str(path.absolute()) if isinstance(path, Path) else None
    content = {"version": CONFIG_VERSION, **options}
    body = yaml.safe_dump(content, sort_keys=False, default_flow_style=None, allow_unicode=True)
    return "".join(f"# {line}\n" for line in exploration.command.splitlines()) + body


def write_sensitivity(folder: Path, layers: dict[str, Sensitivity]) -> None:
    rows = [
        {"layer": name, **setting._asdict(), "codebooks": fit.codebooks}
        | {"error": f"{fit.error:.4g}", "damage": f"{fit.damage:.4g}"}
        for name, layer in layers.items()
        for setting, fit in layer.fits.items()
    ]
    write_texts(folder, {SENSITIVITY: _as_csv(rows)})


def write_results(exploration: Exploration) -> None:
    folder = exploration.folder
    name, stale = (PICK, NEAREST) if exploration.met else (NEAREST, PICK)
    write_texts(folder, {FRONT: _as_csv(exploration.rows), name: _as_yaml(exploration)})
    remove(folder / stale)
    with atomic(folder / PLOT) as draft:
        exploration.plot().savefig(draft, format="png")
