"""Runs a published build through FINN's steps for Vivado and Vitis.

After each step the model is saved with a list of the steps that are done, so that a second run of
the same build starts at the step that failed.
"""

import json
from pathlib import Path
from typing import Any

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu import finn_compat
from finn_lutmu.building.board import write_deploy_notes
from finn_lutmu.building.build import Build
from finn_lutmu.building.builder import run_builder
from finn_lutmu.model_files.onnx_files import save_model
from finn_lutmu.report.storage import read_report, write_report
from finn_lutmu.report.vivado import with_vivado_figures
from finn_lutmu.util.build_folder import BuildFolder
from finn_lutmu.util.errors import BuildFailure
from finn_lutmu.util.publishing import rewriting
from finn_lutmu.util.seal import check_seal

STARTS_AFTER = "step_generate_estimate_reports"  # code is generated again, in a folder that lasts
_PROGRESS = "lutmu_vendor_progress"
_LOGS = ("build_dataflow.log", "report/time_per_step.json", "report/metadata_builder.json")


def _save(model: ModelWrapper, folder: BuildFolder, build: str, done: list[str]) -> None:
    model.set_metadata_prop(_PROGRESS, json.dumps({"build": build, "done": done}))
    save_model(model, folder.vendor_model)


def _progress(path: Path) -> dict[str, Any]:
    check_seal(path)
    return json.loads(ModelWrapper(str(path)).get_metadata_prop(_PROGRESS))


def is_unfinished(folder: BuildFolder, build: str) -> bool:
    """Whether the build with this fingerprint is published here, and has vendor steps left."""
    published = all(path.is_file() for path in (folder.vendor_model, folder.model, folder.report))
    return published and _progress(folder.vendor_model)["build"] == build


def begin(model: ModelWrapper, folder: BuildFolder, build: str) -> None:
    """With the model as it was after the step `STARTS_AFTER`."""
    _save(model, folder, build, [])


def go_on(cfg: Any) -> None:
    folder = Build.of(cfg).folder
    progress = _progress(folder.vendor_model)

    def note(step: str, model: ModelWrapper) -> None:
        progress["done"].append(step)
        _save(model, folder, **progress)

    cfg.steps = [step for step in finn_compat.vendor_steps() if step not in progress["done"]]
    try:
        if cfg.steps:
            with rewriting(folder.root, str(folder.vendor_model.relative_to(folder.root)), *_LOGS):
                run_builder(folder.vendor_model, cfg, note)
    except BuildFailure as failure:
        raise BuildFailure(
            f"{failure}\nThe model, its sources and the report are kept in {folder.root}. The same "
            "command resumes at the step that failed."
        ) from failure
    finally:
        write_report(with_vivado_figures(read_report(folder), folder), folder)
    write_deploy_notes(folder)
    folder.vendor_model.unlink()
