"""Fits and trains a build's LUT-MUs."""

import copy

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.building import (
    float_models,
    goals,
    reach,
    sources,
    trial_build,
    user_files,
    verification,
)
from finn_lutmu.building.build import Build
from finn_lutmu.building.conversion import choose_conversion
from finn_lutmu.building.dry_run import dry_run
from finn_lutmu.building.preparation import match_data
from finn_lutmu.config import LutmuConfig, backend_of, filled_in, has_goal, with_checkpoints
from finn_lutmu.finetune.twin import trainable_ops
from finn_lutmu.fitting.plan import note_layers, plan_layers
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.layers import (
    DATA_RECORD,
    GOAL_RECORD,
    drop_metadata,
    is_approximate,
    is_grown,
)
from finn_lutmu.model_files.onnx_files import save_model
from finn_lutmu.training import distributed
from finn_lutmu.transformations import FineTune, table_ends
from finn_lutmu.transformations.streamlining import settle_converted
from finn_lutmu.transformations.substitute_mvau import substitute
from finn_lutmu.util.errors import LutmuError
from finn_lutmu.util.progress import warn


def _fitted(exact: ModelWrapper, build: Build) -> ModelWrapper:
    config, folder = build.config, build.folder
    matched = exact.get_metadata_prop(DATA_RECORD)
    data = build.data_for(exact) if matched else match_data(exact, config)
    if backend_of(config) == "rtl" and (has_goal(config) or not build.stays_as_finn(exact)):
        exact = table_ends.with_table_port(exact, data)
    sources.check_against_source(exact, data, build)
    user_files.note_origins(exact)
    # A goal chooses its tables later. The dry run tries every layer as a small one.
    planned = filled_in(config, layers="all", codebook_length=32) if has_goal(config) else config
    plan = plan_layers(exact, planned, optional=has_goal(config) or not build.command)
    note_layers(exact, plan)
    save_model(exact, folder.exact_network)
    verification.check_setup(dry_run(exact, plan, build), build)
    if has_goal(config) or config.exact or config.layers == "none":
        return exact
    if not plan.replaced:
        reasons = "; ".join(f"{name}: {reason}" for name, reason in plan.skipped.items())
        warn(f"no layer is replaced, so this is FINN's own design ({reasons}).")
        return exact

    def fit() -> ModelWrapper:
        return substitute(copy.deepcopy(exact), plan, data.train, config).cleanup()

    return sources.fit_once(exact, data, config, folder, fit)


def substituted(model: ModelWrapper, build: Build) -> ModelWrapper:
    choose_conversion(model, build, "step_lutmu_substitute")
    config, model = build.config, settle_converted(model, build.stays_as_finn(model))
    network = model if sources.is_resumed(model) else _fitted(model, build)
    pins = config.frame_size, config.E, config.S, config.overrides, config.convolution == "im2col"
    if build.cfg.folding_config_file or any(pins):
        # A folding that does not divide the pruned layers should fail now, not after the training.
        trial_build.as_built(build.pruned(network), build)
    if has_goal(config):
        goals.check_reach(network, build)
    else:
        reach.check_before_training(network, build)
    save_model(network, build.folder.current_network)
    return network


def _trains(model: ModelWrapper, build: Build) -> bool:
    """An op that passes no gradient fails no build that FINN makes, at the default `epochs`."""
    if build.stays_as_finn(model) and build.config.epochs == LutmuConfig().epochs:
        try:
            trainable_ops(BatchGraph(model))
        except LutmuError as error:
            warn(f"the LUT-MUs are fitted but not trained: {error}")
            return False
    return is_approximate(model) and not is_grown(model)


def trained(model: ModelWrapper, build: Build) -> ModelWrapper:
    folder, exact = build.folder, build.exact_network()
    write_along = sources.trainable_writer(exact, build)
    config = with_checkpoints(build.config, folder.checkpoints)
    drop_metadata(model, GOAL_RECORD)  # that of an earlier build, at its own frame rate
    if has_goal(config):
        model = goals.search(model, build)
    elif (teacher := float_models.teacher_for(model, build)) or _trains(model, build):
        model = model.transform(FineTune(exact, config, write_along, teacher), make_deepcopy=False)
    distributed.leave_unless_first()
    if config.max_false_positive_rate and config.data is not None:
        table_ends.set_threshold(model, build.data_for(model), config)
    write_along(model, finished=True)
    save_model(model, folder.current_network)
    return model
