"""Decides whether FINN's own steps convert a model, or ours must prepare it for them.

Where FINN builds the model alone, all but the replaced layers stays as FINN makes it.
"""

import copy
import re
from contextlib import suppress
from typing import Any

from qonnx.core.datatype import DataType
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu import finn_compat
from finn_lutmu.accelerator.assemble import assemble
from finn_lutmu.building import trial_build
from finn_lutmu.building.build import CONVERSION, Build
from finn_lutmu.building.dry_run import try_code_generation
from finn_lutmu.building.step_lists import (
    steps_until_substitution,
)
from finn_lutmu.checks.conversion import check_conversion
from finn_lutmu.config import backend_of, has_goal
from finn_lutmu.data.samples import Samples
from finn_lutmu.graph.batches import BatchGraph, input_name
from finn_lutmu.graph.constants import runnable
from finn_lutmu.graph.layers import matrix_layers
from finn_lutmu.tasks.input_port import InputPort
from finn_lutmu.tasks.input_scaling import Scaling
from finn_lutmu.transformations.streamlining import settle_converted, settle_input
from finn_lutmu.util.errors import LutmuError, one_line
from finn_lutmu.util.progress import quiet, say


def _input_type(model: ModelWrapper) -> str:
    return model.get_tensor_datatype(input_name(model)).name


def _layers_in_hardware(model: ModelWrapper) -> int:
    return sum(node.domain == finn_compat.OP_DOMAIN for node in matrix_layers(model))


def _try_design(network: ModelWrapper, trial: Build) -> None:
    """Raises unless FINN builds the network, and it has what the options ask of it."""
    config = trial.config
    if config.input_type:
        port = InputPort(DataType[config.input_type], Scaling())
        network = settle_input(copy.deepcopy(network), port, as_finn=True)
    try_code_generation(dataflow := trial_build.finns_design(network, trial, alone=True), trial.cfg)
    if backend_of(config) == "rtl" and (has_goal(config) or config.input_type or config.frame_size):
        assemble(dataflow, sized=False)  # these options are about the whole design


def _built_by_finn(
    source: ModelWrapper, build: Build, steps: list[Any], samples: Samples | None
) -> ModelWrapper:
    """The converted network. Raises whatever FINN does if it cannot build that."""
    with build.trial() as trial:
        model = finn_compat.run_steps(copy.deepcopy(source), trial.cfg, steps)
        model = settle_converted(model, as_finn=True)
        _try_design(model, trial)
        if samples is not None and _input_type(model) == _input_type(source):
            check_conversion(runnable(source), BatchGraph(model), samples)
        ours = 0
        if steps and _layers_in_hardware(model) < len(matrix_layers(model)):
            with suppress(Exception):
                ours = _layers_in_hardware(trial_build.to_hardware_layers(source))
        if ours > _layers_in_hardware(model):
            raise LutmuError("it leaves quantised layers to the host")
    return model


def choose_conversion(
    model: ModelWrapper, build: Build, step: str, samples: Samples | None = None
) -> bool:
    """Try the steps from ours, `step`, to substitution on a copy, and note the choice in the model.

    The user's own steps are tried only if FINN's fall short, as they may do more than return a
    model. With `samples`, the result must also compute what the model does.

    Returns:
        Whether the converted network takes the same type of input.
    """
    if build.command or model.get_metadata_prop(CONVERSION):
        return True
    steps = steps_until_substitution(build.cfg, step)
    finns = list(filter(finn_compat.is_finns_step, steps))
    for tried in (finns, steps)[: 1 + (finns != steps)]:
        try:
            with quiet():
                converted = _built_by_finn(model, build, tried, samples)
        except (OSError, MemoryError):
            raise
        except Exception as error:  # FINN's passes raise whatever they like
            reason = str(error) if isinstance(error, LutmuError) else one_line(error)
        else:
            model.set_metadata_prop(CONVERSION, "finn")
            return _input_type(converted) == _input_type(model)
    model.set_metadata_prop(CONVERSION, "plugin")
    if steps:
        reason = re.split(r"\. |, and ", reason)[0]  # without the advice
        say(f"FINN's own steps are not enough for this model ({reason}), so ours prepare it.")
    return True
