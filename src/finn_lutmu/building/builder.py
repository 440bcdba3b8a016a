"""Runs FINN's builder quietly, and gets the error of a step that fails."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from finn.builder import build_dataflow
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu import finn_compat
from finn_lutmu.building.dry_run import refusal
from finn_lutmu.building.step_lists import (
    injected,
)
from finn_lutmu.finn_compat.shortcuts import qonnx_shortcuts
from finn_lutmu.util.errors import NO_SPACE, BuildFailure, LutmuError, one_line, os_error_in_words
from finn_lutmu.util.progress import say

_LOG = "build_dataflow.log"
_CONVERSION = ("step_qonnx_to_finn", "step_tidy_up", "step_streamline", "step_convert_to_hw")


def _refuse_full_disk(error: BaseException | None, folder: str) -> None:
    """FINN and its libraries wrap a failed write in errors of their own."""
    while error is not None:
        if isinstance(error, OSError) and error.errno in NO_SPACE:
            raise LutmuError(os_error_in_words(error, folder)) from None
        error = error.__cause__ or error.__context__


def run_builder(
    source: Path, cfg: Any, after_step: Callable[[str, ModelWrapper], None] | None = None
) -> None:
    """FINN's builder catches every error and returns -1, so each step keeps its own."""
    failures: list[tuple[str, BaseException]] = []

    def watched(step: Callable[..., ModelWrapper], place: str) -> Callable[..., ModelWrapper]:
        @functools.wraps(step)
        def run(model: ModelWrapper, cfg: Any) -> ModelWrapper:
            try:
                say(f"{place} {step.__name__}")
                model = step(model, cfg)
                if after_step:
                    after_step(step.__name__, model)
                return model
            except BaseException as error:
                failures.append((step.__name__, error))
                raise

        vars(run)["unwatched"] = step  # for trials, whose failures are not the build's
        return run

    steps = build_dataflow.resolve_build_steps(cfg, partial=False)
    for side in ("before", "after"):  # what was injected beside these steps is among them now
        for step in steps:
            injected(cfg, side).pop(step.__name__, None)
    cfg.steps = [watched(step, f"[{i}/{len(steps)}]") for i, step in enumerate(steps, 1)]
    log = Path(cfg.output_dir) / _LOG
    with finn_compat.silenced(), qonnx_shortcuts():
        try:
            status = build_dataflow.build_dataflow_cfg(str(source), cfg)
        except Exception as error:  # upstream checks its config first, and FINN+ raises in pytest
            if not failures:
                _refuse_full_disk(error, cfg.output_dir)
                raise BuildFailure(
                    f"FINN's builder failed outside its steps. {one_line(error)}"
                ) from error
    if failures:
        step, failure = failures[0]
        if isinstance(failure, LutmuError) or not isinstance(failure, Exception):
            raise failure
        _refuse_full_disk(failure, cfg.output_dir)
        if step in _CONVERSION and not isinstance(failure, OSError | MemoryError):
            raise refusal(failure, "convert") from failure
        raise BuildFailure(f"{step} failed. {one_line(failure)}\nSee {log}") from failure
    if status:
        # FINN swallows what goes wrong as it saves a step's model, so try such a write here.
        try:
            with tempfile.TemporaryFile(dir=cfg.output_dir) as probe:
                probe.write(bytes(source.stat().st_size))
        except OSError as error:
            _refuse_full_disk(error, cfg.output_dir)
        raise BuildFailure(f"FINN's builder failed. See {log}")
