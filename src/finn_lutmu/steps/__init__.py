"""Steps for FINN's `build_dataflow`.

Each takes FINN's (model, cfg). Options come from `add_lutmu_steps`, or else from the file that
LUTMU_CONFIG names.
"""

from collections.abc import Callable
from typing import Any

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu import finn_compat
from finn_lutmu.building import (
    board,
    folding_files,
    preparation,
    publish,
    reporting,
    sources,
    substitution,
    trial_build,
    user_files,
    verification,
)
from finn_lutmu.building.build import Build
from finn_lutmu.building.conversion import choose_conversion
from finn_lutmu.config import LutmuConfig, config_from_environment
from finn_lutmu.model_files.onnx_files import save_model
from finn_lutmu.report.storage import read_report, write_report
from finn_lutmu.report.terminal import render_report
from finn_lutmu.report.vivado import with_vivado_figures
from finn_lutmu.transformations.streamlining import streamline
from finn_lutmu.util.errors import LutmuError
from finn_lutmu.util.progress import warn

__all__ = [
    "step_lutmu_check",
    "step_lutmu_finetune",
    "step_lutmu_fold",
    "step_lutmu_limits",
    "step_lutmu_prune",
    "step_lutmu_read_vivado",
    "step_lutmu_report",
    "step_lutmu_streamline",
    "step_lutmu_substitute",
]


def _step(work: Callable[[ModelWrapper, Build], ModelWrapper]) -> Callable[..., ModelWrapper]:
    """Give a function the signature, the options and the errors of a step of FINN's."""

    def step(model: ModelWrapper, cfg: Any, config: LutmuConfig | None = None) -> ModelWrapper:
        try:
            build = Build.of(cfg)
            build.config = sources.options_for(model, config or config_from_environment())
            return work(model, build)
        except LutmuError as error:
            raise finn_compat.as_finn_error(error) from None

    step.__name__, step.__qualname__, step.__doc__ = work.__name__, work.__name__, work.__doc__
    return step


@_step
def step_lutmu_check(model: ModelWrapper, build: Build) -> ModelWrapper:
    """Before step_qonnx_to_finn: refuse bad options or data, and keep the source to compare with.

    Args:
        model: the user's QONNX, QCDQ, streamlined or converted model, a float model with the
            option `quantise`, or a lutmu_trainable.onnx.
        cfg: FINN's `DataflowBuildConfig`.
        config: the options; by default those in the file that LUTMU_CONFIG names.

    Returns:
        The model. If FINN alone does not build it, its quantisers are thresholds already.

    Raises:
        LutmuError: for data that does not suit the model or the options, a GPU that is not there,
            or a setup in which a later step could not run Vivado or Vitis.
    """
    return preparation.checked(model, build)


@_step
def step_lutmu_streamline(model: ModelWrapper, build: Build) -> ModelWrapper:
    """Before step_streamline: streamline a model that FINN alone does not build.

    Returns:
        Such a model with only integer ops between its thresholds, in FINN's layout, and with the
        host's nodes hidden until step_lutmu_substitute. Any other as it was given.

    Raises:
        LutmuError: for a layer between hardware layers that FINN has no hardware for.
    """
    choose_conversion(model, build, "step_lutmu_streamline")
    fuses = not build.cfg.standalone_thresholds
    return model if build.stays_as_finn(model) else streamline(model, fuses)


@_step
def step_lutmu_substitute(model: ModelWrapper, build: Build) -> ModelWrapper:
    """After step_convert_to_hw: check the conversion, make a dry run, and fit the LUT-MUs.

    Returns:
        The network with LUT-MUs in place of the chosen MVAUs. A goal chooses them in the next step.

    Raises:
        LutmuError: if the converted graph is not the source, a later step would fail on it, an
            option does not suit a layer, or some node cannot reach the frame rate of a goal.
    """
    return substitution.substituted(model, build)


@_step
def step_lutmu_finetune(model: ModelWrapper, build: Build) -> ModelWrapper:
    """After step_lutmu_substitute: train the network for `epochs`, or go on from a checkpoint.

    Returns:
        The network that did best on validation data or, with a goal, the design that meets it.
        It is in lutmu_trainable.onnx too.

    Raises:
        LutmuError: if training diverges, or cannot pass through an op.
    """
    return substitution.trained(model, build)


@_step
def step_lutmu_prune(model: ModelWrapper, build: Build) -> ModelWrapper:
    """Before step_create_dataflow_partition: drop what no LUT-MU reads, and reorder the rest.

    Returns:
        The pruned network, which computes the same, on frames of the option `frame_size`.

    Raises:
        LutmuError: for a specialisation file that names no layer of the network.
    """
    save_model(model := build.pruned(model), build.folder.current_network)
    user_files.redirect_specialisation(model, build)
    verification.expect_outputs_of(model, build)
    return model


@_step
def step_lutmu_fold(model: ModelWrapper, build: Build) -> ModelWrapper:
    """After step_target_fps_parallelization: choose S and E, and apply the folding file.

    Returns:
        The dataflow partition, folded for `target_fps` or the folding file.

    Raises:
        LutmuError: for a folding file or an S or E that cannot be built.
    """
    model = trial_build.fold_partition(model, build)
    if not (build.cfg.target_fps or build.cfg.folding_config_file):
        warn("with no target_fps and no folding file, each LUT-MU is folded to be smallest.")
    folding_files.write_folding(model, build.folder.folding)
    return model


@_step
def step_lutmu_report(model: ModelWrapper, build: Build) -> ModelWrapper:
    """After code generation: write lutmu_model.onnx, hardware/, accelerator/ and the report.

    Returns:
        The model as it was given.

    Raises:
        LutmuError: if step_lutmu_substitute has not run in this output folder.
    """
    print(render_report(reporting.write_results(model, build)))
    return model


@_step
def step_lutmu_limits(model: ModelWrapper, build: Build) -> ModelWrapper:
    """After step_lutmu_report: fail the build if its design misses a goal or a stated limit.

    Returns:
        The model as it was given.

    Raises:
        LutmuError: with what is missed. The design and its report are written by then.
    """
    if misses := read_report(build.folder)["misses"]:
        raise LutmuError(f"the design {' and '.join(misses)}. See {build.folder.report_page}.")
    return model


@_step
def step_lutmu_read_vivado(model: ModelWrapper, build: Build) -> ModelWrapper:
    """After FINN's last step: add Vivado's utilisation, timing and power to the report.

    If there is a deploy/, a README.md in it says what to feed the driver.

    Returns:
        The model as it was given.

    Raises:
        LutmuError: if step_lutmu_report has not run in this output folder.
    """
    write_report(with_vivado_figures(read_report(build.folder), build.folder), build.folder)
    board.write_deploy_notes(build.folder)
    publish.record_finns_files(build)
    return model
