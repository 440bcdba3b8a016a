"""The steps that fit, train and prune the LUT-MUs."""

import copy
from typing import Any

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.config import LutmuConfig, filled_in, has_goal, with_checkpoints
from finn_lutmu.finetune.twin import trainable_ops
from finn_lutmu.fitting.plan import note_layers, plan_layers
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.layers import DATA_RECORD, GOAL_RECORD, drop_metadata, lookup_nodes
from finn_lutmu.model_files.onnx_files import save_model
from finn_lutmu.steps import (
    float_models,
    goals,
    limits,
    sources,
    trial_build,
    user_files,
    verification,
)
from finn_lutmu.steps.context import (
    earlier_network,
    exact_network,
    folder_of,
    is_command,
    stays_as_finn,
)
from finn_lutmu.steps.conversion import choose_conversion
from finn_lutmu.steps.dry_run import dry_run
from finn_lutmu.steps.preparation import match_data
from finn_lutmu.steps.wrapper import build_step
from finn_lutmu.tasks.datasets import dataset_for
from finn_lutmu.training import distributed
from finn_lutmu.transformations import FineTune, pixel_output
from finn_lutmu.transformations.exact_passes import apply_exact_passes
from finn_lutmu.transformations.streamlining import settle_converted
from finn_lutmu.transformations.substitute_mvau import substitute
from finn_lutmu.util.errors import LutmuError
from finn_lutmu.util.progress import warn


def _substituted(exact: ModelWrapper, cfg: Any, config: LutmuConfig) -> ModelWrapper:
    folder = folder_of(cfg)
    matched = exact.get_metadata_prop(DATA_RECORD)
    data = dataset_for(exact, config) if matched else match_data(exact, config)
    sources.check_against_source(exact, data, cfg)
    user_files.note_origins(exact)
    # A goal chooses its tables later. The dry run tries every layer as a small one.
    planned = filled_in(config, layers="all", codebook_length=32) if has_goal(config) else config
    plan = plan_layers(exact, planned, optional=has_goal(config) or not is_command(cfg))
    note_layers(exact, plan)
    save_model(exact, folder.exact_network)
    verification.check_setup(dry_run(exact, plan, cfg, config), cfg)
    if has_goal(config) or config.exact or config.layers == "none":
        return exact
    if not plan.replaced:
        reasons = "; ".join(f"{name}: {reason}" for name, reason in plan.skipped.items())
        warn(f"no layer is replaced, so this is FINN's own design ({reasons}).")
        return exact

    def fit() -> ModelWrapper:
        return substitute(copy.deepcopy(exact), plan, data.train, config).cleanup()

    return sources.fit_once(exact, data, config, folder, fit)


@build_step
def step_lutmu_substitute(model: ModelWrapper, cfg: Any, config: LutmuConfig) -> ModelWrapper:
    """After step_convert_to_hw: check the conversion, make a dry run, and fit the LUT-MUs.

    Returns:
        The network with LUT-MUs in place of the chosen MVAUs. A goal chooses them in the next step.

    Raises:
        LutmuError: if the converted graph is not the source, a later step would fail on it, an
            option does not suit a layer, or some node cannot reach the frame rate of a goal.
    """
    choose_conversion(model, cfg, config, "step_lutmu_substitute")
    folder, model = folder_of(cfg), settle_converted(model, stays_as_finn(model, cfg))
    network = model if sources.is_resumed(model) else _substituted(model, cfg, config)
    if (
        cfg.folding_config_file
        or config.frame_size
        or config.E
        or config.S
        or config.overrides
        or config.convolution == "im2col"
    ):
        # A folding that does not divide the pruned layers should fail now, not after the training.
        trial_build.as_built(apply_exact_passes(network, config), cfg, config)
    if has_goal(config):
        goals.check_reach(network, cfg, config)
    else:
        limits.check_before_training(network, cfg, config)
    save_model(network, folder.current_network)
    return network


def _trains(model: ModelWrapper, cfg: Any, config: LutmuConfig) -> bool:
    """An op that passes no gradient stops a build that FINN makes only if `epochs` is stated."""
    if stays_as_finn(model, cfg) and "epochs" not in config.model_fields_set:
        try:
            trainable_ops(BatchGraph(model))
        except LutmuError as error:
            warn(f"the LUT-MUs are fitted but not trained: {error}")
            return False
    return bool(lookup_nodes(model))


@build_step
def step_lutmu_finetune(model: ModelWrapper, cfg: Any, config: LutmuConfig) -> ModelWrapper:
    """After step_lutmu_substitute: train the network for `epochs`, or go on from a checkpoint.

    Returns:
        The network that did best on validation data or, with a goal, the design that meets it.
        It is in lutmu_trainable.onnx too.

    Raises:
        LutmuError: if training diverges, or cannot pass through an op.
    """
    folder = folder_of(cfg)
    exact = earlier_network(folder.exact_network)
    write_along = sources.trainable_writer(exact, config, cfg)
    config = with_checkpoints(config, folder.checkpoints)
    drop_metadata(model, GOAL_RECORD)  # that of an earlier build, at its own frame rate
    if has_goal(config):
        model = goals.search(model, cfg, config)
    elif (teacher := float_models.teacher_for(model, config, folder)) or _trains(
        model, cfg, config
    ):
        model = model.transform(FineTune(exact, config, write_along, teacher), make_deepcopy=False)
    distributed.leave_unless_first()
    write_along(model, finished=True)
    save_model(model, folder.current_network)
    return model


@build_step
def step_lutmu_prune(model: ModelWrapper, cfg: Any, config: LutmuConfig) -> ModelWrapper:
    """Before step_create_dataflow_partition: drop what no LUT-MU reads, and reorder the rest.

    Returns:
        The pruned network, which computes the same, on frames of the option `frame_size`.

    Raises:
        LutmuError: for a specialisation file that names no layer of the network.
    """
    model = pixel_output.as_built(apply_exact_passes(model, config), cfg)
    save_model(model, folder_of(cfg).current_network)
    if cfg.specialize_layers_config_file:
        user_files.redirect_specialisation(model, exact_network(cfg), cfg)
    verification.expect_outputs_of(model, cfg)
    return model
