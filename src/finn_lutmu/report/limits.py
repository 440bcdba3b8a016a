"""Holds a built design against its limits: a budget, a goal, the frame rate and the part."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from finn_lutmu.design.cost import Cost
from finn_lutmu.report.comparison import RESOURCE_LABELS, comparison_of
from finn_lutmu.unit.parts import size_of

LIMIT_LABELS = RESOURCE_LABELS | {"area": "units of area", "latency": "cycles of latency"}


def overruns(cost: Cost | dict[str, Any], limits: dict[str, int], whose: str = "") -> list[str]:
    used = cost if isinstance(cost, dict) else {key: getattr(cost, key) for key in limits}
    return [
        f"needs {used[key]:,} {LIMIT_LABELS[key]} of {whose}{most:,}"
        for key, most in limits.items()
        if used[key] > most
    ]


def part_overruns(cost: Cost, part: str) -> list[str]:
    return overruns(replace(cost, lut=cost.sites), size_of(part), "the part's ")


def budget_of(options: dict[str, Any]) -> dict[str, int]:
    """By the names of Cost's attributes."""
    limits = {key: options.get(f"max_{key}") for key in LIMIT_LABELS}
    return {key: most for key, most in limits.items() if most is not None}


def _shortfalls(report: dict[str, Any]) -> Iterator[tuple[bool, str]]:
    """Each with whether it is of a limit that the user stated."""
    hardware, options, goal = report["hardware"], report["config"], report.get("goal")
    design, required = comparison_of(report).lutmu, options.get("require", [])
    cells = Cost.of(design | (hardware.get("counted") or {}))
    for words in goal["misses"] if goal else overruns(cells, budget_of(options)):
        yield True, words
    if options.get("max_latency") is not None and "latency" not in design:
        yield True, "has a node with no RTL, so its latency is not known"
    if design["frames_per_second"] < (hardware["target_fps"] or 0):
        yield (
            "fps" in required or bool(goal),
            f"reaches {design['frames_per_second']:,} of {hardware['target_fps']:,} frames/s, "
            f"held back by {design['bottleneck']}",
        )
    for words in part_overruns(cells, hardware["part"]):
        yield "part" in required, f"is too large: it {words}"


def misses(report: dict[str, Any]) -> list[str]:
    """What completes "The design ...", for each stated limit that is missed."""
    return [words for stated, words in _shortfalls(report) if stated]


def limit_lines(report: dict[str, Any]) -> Iterator[str]:
    """A goal's own misses have sentences of their own."""
    for stated, words in _shortfalls(report):
        if words not in (report.get("goal") or {}).get("misses", []):
            yield f"{'A limit is NOT met. ' * stated}The design {words}."
