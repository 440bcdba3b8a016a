"""The steps that FINN's config lists, with those in phases and those that are injected."""

from typing import Any

from finn_lutmu import finn_compat
from finn_lutmu.finn_compat import name_of


def injected(cfg: Any, side: str) -> dict[str, list[Any]]:
    """FINN's `inject_steps_before` or `inject_steps_after`, which an older one lacks."""
    return getattr(cfg, f"inject_steps_{side}", None) or {}


def _single_steps(cfg: Any) -> list[Any]:
    """All steps in the order in which they run, those in phases and injected ones too."""

    def expanded(step: Any) -> list[Any]:
        inner = [s for part in finn_compat.steps_of_phase(step) for s in expanded(part)] or [step]
        before, after = (injected(cfg, side).get(name_of(step), []) for side in ("before", "after"))
        return [*before, *inner, *after]

    return [getattr(s, "unwatched", s) for step in cfg.steps or () for s in expanded(step)]


def step_names(cfg: Any, reached: bool = False) -> list[str]:
    """With `reached`, only up to the config's `stop_step`."""
    names = list(map(name_of, _single_steps(cfg)))
    last = (finn_compat.steps_of_phase(cfg.stop_step) or [cfg.stop_step])[-1]
    return names[: names.index(last) + 1] if reached and last in names else names


def steps_until_substitution(cfg: Any, first: str) -> list[Any]:
    """FINN's and the user's steps between ours, `first`, and step_lutmu_substitute."""
    steps, names, last = _single_steps(cfg), step_names(cfg), "step_lutmu_substitute"
    between = steps[names.index(first) : names.index(last)] if {first, last} <= {*names} else []
    return [step for step in between if not name_of(step).startswith("step_lutmu_")]


def custom_conversion_steps(cfg: Any) -> list[str]:
    """The user's own steps that may change the network before substitution."""
    steps = steps_until_substitution(cfg, "step_lutmu_check")
    return [name_of(step) for step in steps if not finn_compat.is_finns_step(step)]


def starts_vendor_tools(cfg: Any) -> bool:
    """Whether the build asks for more than estimates, and runs as far as a step that makes it."""
    wanted = any(output != "estimate_reports" for output in cfg.generate_outputs or ())
    return wanted and not finn_compat.VENDOR_STEPS.isdisjoint(step_names(cfg, reached=True))
