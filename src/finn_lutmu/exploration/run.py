"""The call behind `lutmu explore`."""

import math
import os
from numbers import Real
from pathlib import Path

from finn_lutmu.build import Target, claim
from finn_lutmu.config import LutmuConfig, overlay
from finn_lutmu.exploration import results
from finn_lutmu.exploration.bench import Bench
from finn_lutmu.exploration.goal import PRICES, Goal, budget_for
from finn_lutmu.exploration.results import Exploration
from finn_lutmu.exploration.session import Session
from finn_lutmu.unit.source_files import checked_part
from finn_lutmu.util.errors import LutmuError, suggest


def explore(
    model: str | os.PathLike[str],
    config: LutmuConfig,
    *,
    out: str | os.PathLike[str] | None = None,
    max_accuracy_drop: float = 1.0,
    target_fps: int = Target.fps,
    part: str = Target.part,
    clock_mhz: float = Target.clock_mhz,
    max_lut: int | None = None,
    max_bram18: int | None = None,
    max_dsp: int | None = None,
    minimise: str = "area",
    replace_all: bool = False,
    trials: int = 3,
) -> Exploration:
    """Find the cheapest per-layer settings that meet the frame rate, the budget and the accuracy.

    Args:
        model: The path of an ONNX file.
        config: Names the data, and holds any option that is not to be searched.
        out: The folder for the results. A second call reuses what the first measured there.
        max_accuracy_drop: In percentage points on the validation split.
        target_fps, part, clock_mhz: The frame rate to reach, and on what.
        max_lut, max_bram18, max_dsp: The budget. By default, what the part has.
        minimise: "area", which counts memory blocks and DSPs in LUTs, or "bits" of parameters.
        replace_all: Whether no layer may be left exact.
        trials: The most designs to fine-tune.

    Returns:
        An `Exploration`, also where no design meets the goal. Its `met` says whether one does.

    Raises:
        LutmuError: A limit, the model, the data or the folder cannot be used.
    """
    given = {"lut": max_lut, "bram18": max_bram18, "dsp": max_dsp}
    limits = {key: value for key, value in given.items() if value is not None}
    _check_at_least(1, target_fps=target_fps, trials=trials)
    _check_at_least(0.001, clock_mhz=clock_mhz)
    _check_at_least(0, max_accuracy_drop=max_accuracy_drop)
    _check_at_least(0, **{f"max_{key}": value for key, value in limits.items()})
    if minimise not in PRICES:
        raise LutmuError(f"cannot minimise '{minimise}'. {suggest(minimise, PRICES)}")
    target = Target(checked_part(part), float(clock_mhz), int(target_fps))
    goal = Goal(target, budget_for(part, limits), max_accuracy_drop, minimise)

    source = Path(model)
    folder = Path("out", f"{source.stem}-explore") if out is None else Path(out)
    _check_folder(folder)
    bench = Bench(source, overlay(LutmuConfig(layers="all"), config), target)
    with claim(folder):
        (folder / results.JOURNAL).mkdir(exist_ok=True)
        exploration = Session(bench, goal, folder).run(not replace_all, trials)
        results.write_results(exploration)
    return exploration


def _check_at_least(least: float, **values: object) -> None:
    for name, value in values.items():
        if not isinstance(value, Real) or not least <= float(value) < math.inf:
            raise LutmuError(f"{name} is {value!r}, but should be a number, {least:g} or more.")


def _check_folder(folder: Path) -> None:
    if not (folder / results.JOURNAL).is_dir():
        for path in filter(Path.exists, (folder / name for name in results.OUTPUTS)):
            raise LutmuError(f"{path} is not from a search. Move it, or choose another --out.")
