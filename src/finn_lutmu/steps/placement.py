"""Puts our steps among those of a FINN build: single steps, phases, or a mix."""

import copy
import functools
from pathlib import Path
from typing import Any, NamedTuple

from finn_lutmu import finn_compat
from finn_lutmu import steps as ours
from finn_lutmu.building.build import Build
from finn_lutmu.building.step_lists import (
    injected,
    starts_vendor_tools,
)
from finn_lutmu.config import LutmuConfig, config_from_environment
from finn_lutmu.finn_compat import name_of
from finn_lutmu.steps import resuming
from finn_lutmu.util.errors import LutmuError

_SIDES = ("before", "after")


class _Addition(NamedTuple):
    side: str
    anchor: str  # one of the build's own single steps
    steps: list[Any]


def add_lutmu_steps(cfg: Any, config: LutmuConfig | None = None) -> Any:
    """Add the LUT-MU steps to a FINN build.

    Args:
        cfg: a `DataflowBuildConfig`. If it names no steps, it gets FINN's defaults: up to the
            bitstream where Vivado is set up, and up to code generation where it is not. Injected
            steps, `start_step` and `stop_step` keep their meaning.
        config: the options; by default those in the file that LUTMU_CONFIG names.

    Returns:
        A copy of `cfg` with our steps among its own.

    Raises:
        LutmuError: if there are no options, or the steps never convert the model to hardware.
    """
    config = config or config_from_environment()
    extended = copy.copy(cfg)
    extended.steps = _without_ours(cfg.steps or finn_compat.default_steps())
    for side in _SIDES:
        if hasattr(cfg, f"inject_steps_{side}"):
            theirs = {key: _without_ours(steps) for key, steps in injected(cfg, side).items()}
            setattr(extended, f"inject_steps_{side}", theirs)
    for side, anchor, steps in _additions(extended):
        bound = [functools.update_wrapper(functools.partial(s, config=config), s) for s in steps]
        _insert(extended, _Addition(side, anchor, bound))
    resuming.start_at_folding(extended)
    finn_compat.ensure_build_dir(Path(cfg.output_dir) / "finn_build")
    return extended


def _without_ours(steps: list[Any]) -> list[Any]:
    return [step for step in steps if not name_of(step).startswith("step_lutmu_")]


def _additions(cfg: Any) -> list[_Addition]:
    inner = {name_of(step): finn_compat.steps_of_phase(step) for step in cfg.steps}
    names = [name for step, parts in inner.items() for name in parts or [step]]
    first = "step_qonnx_to_finn" if "step_qonnx_to_finn" in names else names[0]
    additions = [
        _Addition("before", first, [ours.step_lutmu_check]),
        _Addition("before", "step_streamline", [ours.step_lutmu_streamline]),
        _substitution(names),
    ]
    folding = ("step_specialize_layers", "step_target_fps_parallelization")
    if folded := max((place for place, name in enumerate(names) if name in folding), default=0):
        stop = (inner.get(cfg.stop_step) or [cfg.stop_step])[-1]
        additions += [_Addition("after", names[folded], [ours.step_lutmu_fold])]
        additions += [_report_addition(names, folded, stop)]
    if starts_vendor_tools(cfg):
        last = cfg.stop_step or name_of(cfg.steps[-1])
        additions.append(_Addition("after", last, [ours.step_lutmu_read_vivado]))
    # A custom flow with no step_streamline brings streamlining of its own.
    return [addition for addition in additions if addition.anchor in {*names, *inner}]


def _substitution(names: list[str]) -> _Addition:
    """A custom flow may convert to hardware in steps of its own, so look for what follows that."""
    steps = [ours.step_lutmu_substitute, ours.step_lutmu_finetune, ours.step_lutmu_prune]
    for place, name in enumerate(names):
        if name in ("step_create_dataflow_partition", "step_specialize_layers"):
            place -= names[place - 1] == "step_minimize_bit_width_initial"
            return _Addition("before", names[place], steps)
    if "step_convert_to_hw" not in names:
        raise LutmuError(
            "the build config's steps have neither step_convert_to_hw nor "
            "step_create_dataflow_partition, so there is no place to replace layers. Add them."
        )
    return _Addition("after", "step_convert_to_hw", steps)


def _report_addition(names: list[str], folded: int, stop: str | None) -> _Addition:
    """The report comes before any step that starts a vendor's tool, so that none can lose it."""
    places = [len(names) - 1]
    places += [place for place, name in enumerate(names) if name in ("step_hw_codegen", stop)]
    places += [place - 1 for place, name in enumerate(names) if name in finn_compat.VENDOR_STEPS]
    place = min(place for place in places if place >= folded)
    return _Addition("after", names[place], [ours.step_lutmu_report, ours.step_lutmu_limits])


def _insert(cfg: Any, addition: _Addition) -> None:
    """What the user injected at the anchor runs first, as our steps must see its result."""
    side, anchor, steps = addition
    listed = [name_of(step) for step in cfg.steps]
    if anchor not in listed:  # it is inside a phase
        injected_there = getattr(cfg, f"inject_steps_{side}")
        injected_there[anchor] = [*injected_there.get(anchor, []), *steps]
        return
    place = listed.index(anchor)
    if side == "after":
        # Steps that the user injected after the anchor run before the next one in the list.
        place += 1 + (listed[place + 1 : place + 2] == ["step_lutmu_fold"])
        if cfg.stop_step == listed[place - 1]:
            cfg.stop_step = name_of(steps[-1])
    else:
        if theirs := injected(cfg, side).pop(anchor, None):
            key = name_of(steps[0])
            cfg.inject_steps_before[key] = [*theirs, *cfg.inject_steps_before.get(key, [])]
        # A folder from a build without the plugin has FINN's later models, but none of ours.
        done = (Build.of(cfg).folder.intermediates / f"{name_of(steps[-1])}.onnx").is_file()
        starts = [anchor] if len(steps) == 1 else [] if done else listed[place:]
        if cfg.start_step in starts:
            is_first = place == 0 and not theirs
            cfg.start_step = None if is_first else name_of(steps[0])
    cfg.steps[place:place] = steps
