"""`lutmu build`: runs FINN's builder beside earlier results, and replaces them only on success."""

import fcntl
import functools
import json
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from finn.builder import build_dataflow
from finn.builder.build_dataflow_config import DataflowBuildConfig, DataflowOutputType
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu import finn_compat
from finn_lutmu.config import LutmuConfig, overlay
from finn_lutmu.graph.datasets import untrained
from finn_lutmu.graph.model_files import load_model, save_model
from finn_lutmu.graph.shortcuts import qonnx_shortcuts
from finn_lutmu.steps import add_lutmu_steps, step_lutmu_substitute, trial_build
from finn_lutmu.util.atomic import move_over, remove
from finn_lutmu.util.build_folder import BuildFolder
from finn_lutmu.util.errors import LutmuError
from finn_lutmu.util.progress import say

_LOG = "build_dataflow.log"


class BuildFailure(Exception):
    """FINN stopped for a reason that no check of the input foresaw."""


@dataclass(frozen=True)
class Target:
    """The device and the frame rate to build for."""

    part: str = "xczu7ev-ffvc1156-2-e"
    clock_mhz: float = 100
    fps: int = 1_000_000
    folding_file: Path | None = None
    board: str | None = None  # with Vivado, a board takes the build on to a bitstream


def finn_config(target: Target, folder: Path, config: LutmuConfig) -> Any:
    outputs = [DataflowOutputType.ESTIMATE_REPORTS]
    if finn_compat.has_vivado():
        outputs.append(DataflowOutputType.STITCHED_IP)
    cfg = DataflowBuildConfig(
        output_dir=str(folder),
        fpga_part=target.part,
        synth_clk_period_ns=1000 / target.clock_mhz,
        target_fps=target.fps,
        folding_config_file=target.folding_file,
        generate_outputs=outputs,
        mvau_wwidth_max=finn_compat.MAX_STREAM_BITS,  # FINN's 36 would hobble the MVAUs
        enable_build_pdb_debug=False,
    )
    if target.board:
        finn_compat.target_board(cfg, target.board)
    return add_lutmu_steps(cfg, config)


def _run_finn(source: Path, cfg: Any) -> None:
    """FINN's builder catches every error and returns -1, so each step keeps its own."""
    failures: list[tuple[str, BaseException]] = []

    def watched(step: Callable[..., ModelWrapper], place: str) -> Callable[..., ModelWrapper]:
        @functools.wraps(step)
        def run(model: ModelWrapper, cfg: Any) -> ModelWrapper:
            try:
                say(f"{place} {step.__name__}")
                return step(model, cfg)
            except BaseException as error:
                failures.append((step.__name__, error))
                raise

        return run

    steps = build_dataflow.resolve_build_steps(cfg)
    cfg.steps = [watched(step, f"[{i}/{len(steps)}]") for i, step in enumerate(steps, 1)]
    with finn_compat.silenced(), qonnx_shortcuts():
        try:
            status = build_dataflow.build_dataflow_cfg(str(source), cfg)
        except Exception:  # under pytest, FINN raises after all
            if not failures:
                raise
    if failures:
        step, error = failures[0]
        if isinstance(error, LutmuError) or not isinstance(error, Exception):
            raise error
        cause = f"{type(error).__name__}: {' '.join(str(error).split())}"
        raise BuildFailure(f"{step} failed. {cause}\nSee {Path(cfg.output_dir) / _LOG}")
    if status:
        raise BuildFailure(f"FINN's builder failed. See {Path(cfg.output_dir) / _LOG}")


def rehearse(source: Path, config: LutmuConfig, target: Target) -> None:
    """Find bad layer names and foldings on an untrained network, before training it."""
    with tempfile.TemporaryDirectory() as folder, finn_compat.build_dir(Path(folder)):
        cfg = finn_config(target, Path(folder), config)
        steps = build_dataflow.resolve_build_steps(cfg)
        model = load_model(source)
        with trial_build.scratch_config(cfg) as scratch, untrained():
            for step in steps[: [s.__name__ for s in steps].index("step_lutmu_substitute")]:
                model = step(model, scratch)
            step_lutmu_substitute(model, scratch, overlay(config, LutmuConfig(fit_rows=256)))


@contextmanager
def claim(out: Path) -> Iterator[None]:
    """Create the output folder and keep other builds out of it."""
    try:
        ours = any((out / name).exists() for name in (".lock", BuildFolder(out).model.name))
        if out.is_dir() and not ours and (taken := _in_the_way(out)):
            raise LutmuError(
                f"{taken} is not from a LUT-MU build. Move it, or choose another --out."
            )
        out.mkdir(parents=True, exist_ok=True)
        lock = (out / ".lock").open("w")
    except OSError as error:
        raise LutmuError(
            f"cannot write to {out}: {error.strerror}. Choose another --out."
        ) from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise LutmuError(f"another build is writing to {out}. Choose another --out.") from None
        yield


def _in_the_way(out: Path) -> Path | None:
    """A folder of the user's that a build would replace."""
    names = ("hardware", "report", "intermediate_models", "finn_build")
    return next((out / name for name in names if (out / name).exists()), None)


def _repoint_partition(draft: Path, out: Path) -> None:
    """FINN's parent graph names its partition by path, and the path is about to change."""
    path = draft / "intermediate_models" / "dataflow_parent.onnx"
    parent = ModelWrapper(str(path))
    for node in parent.graph.node:
        for attribute in node.attribute:
            if attribute.name == "model":
                attribute.s = attribute.s.replace(bytes(draft), bytes(out))
    save_model(parent, path)


def build(source: Path, out: Path, config: LutmuConfig, target: Target) -> dict[str, Any]:
    """Build into a claimed folder, and return the report."""
    out = out.resolve()
    draft, scratch = out / ".unfinished", out / "finn_build"
    remove(draft)
    config = overlay(LutmuConfig(checkpoint_dir=BuildFolder(out).checkpoints), config)
    # Vivado's projects refer to FINN's scratch folder; without them hardware/ holds all of it.
    with finn_compat.build_dir(scratch if finn_compat.has_vivado() else draft / scratch.name):
        _run_finn(source, finn_config(target, draft, config))
    remove(draft / scratch.name)
    _repoint_partition(draft, out)
    for entry in sorted(draft.iterdir()):
        move_over(entry, out / entry.name)
    draft.rmdir()
    return json.loads(BuildFolder(out).report.read_text())
