"""Starts and ends a run of FINN's builder, which may begin at any step."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from finn_lutmu import finn_compat
from finn_lutmu.building import user_files, verification
from finn_lutmu.building.build import Build, earlier_network
from finn_lutmu.building.step_lists import (
    step_names,
)
from finn_lutmu.util.errors import LutmuError


def start_at_folding(cfg: Any) -> None:
    """A build that starts at the folding file does so because the file has changed."""
    listed = map(finn_compat.name_of, cfg.steps)
    if cfg.start_step == "step_apply_folding_config" and "step_lutmu_fold" in listed:
        cfg.start_step = "step_lutmu_fold"


def _catch_up(build: Build) -> None:
    """Give FINN's config what the steps before `start_step` would have left in it."""
    cfg, names = build.cfg, step_names(build.cfg)
    first = (finn_compat.steps_of_phase(cfg.start_step) or [cfg.start_step])[0]
    done = names[: names.index(first)] if first in names else []
    try:
        if "step_lutmu_prune" in done:
            network = earlier_network(build.folder.current_network)
            verification.expect_outputs_of(network, build)
            if "step_specialize_layers" not in done:
                user_files.redirect_specialisation(network, build)
    except LutmuError as error:
        raise finn_compat.as_finn_error(error) from None
    folding = user_files.rewritten_file(build, user_files.FOLDING)
    if "step_lutmu_fold" in done and cfg.folding_config_file and folding.is_file():
        build.redirect(user_files.FOLDING, folding)


def start_run(cfg: Any, resolve: Callable[[Any], list[Any]]) -> list[Any]:
    """The steps for FINN's builder. Once they end or fail, the config is the user's again."""
    (build := Build.of(cfg)).finish()
    start_at_folding(cfg)
    _catch_up(build)
    steps = resolve(cfg)

    def finishing(place: int, step: Any) -> Any:
        @wraps(step)
        def run(model: Any, cfg: Any) -> Any:
            goes_on = False
            try:
                model, goes_on = step(model, cfg), place < len(steps)
                return model
            finally:
                if not goes_on:
                    build.finish()

        return run

    return [finishing(place, step) for place, step in enumerate(steps, 1)]
