"""What a build starts from: a source model to compare with, or a trainable file to go on from."""

import json
from collections.abc import Callable

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.building.build import Build, earlier_network
from finn_lutmu.building.step_lists import (
    custom_conversion_steps,
)
from finn_lutmu.building.trainable_files import RUN, TrainableFiles
from finn_lutmu.checks.conversion import check_conversion
from finn_lutmu.config import (
    LutmuConfig,
    backend_of,
    options_of_layer,
    overlay,
    with_checkpoints,
    without,
)
from finn_lutmu.data.samples import Dataset
from finn_lutmu.fitting.replace import set_hardware_options
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.constants import runnable
from finn_lutmu.graph.layers import display_name, drop_metadata, lookup_nodes
from finn_lutmu.model_files.fits import network_digest, stored_fit
from finn_lutmu.model_files.onnx_files import save_model
from finn_lutmu.model_files.trainable import Trainable, is_trainable
from finn_lutmu.training import distributed
from finn_lutmu.util.build_folder import BuildFolder
from finn_lutmu.util.errors import LutmuError
from finn_lutmu.util.progress import say

_RESUMED = "lutmu_resumed"  # metadata: the options of a build that began with a trainable file
_HAS_SOURCE = "lutmu_has_source"  # metadata: this build, and no earlier one, kept the source


def is_resumed(model: ModelWrapper) -> bool:
    return model.get_metadata_prop(_RESUMED) is not None


def options_for(model: ModelWrapper, given: LutmuConfig) -> LutmuConfig:
    """The given options, on top of those that a trainable file brought along."""
    if is_trainable(model):
        return Trainable.from_model(model).config_with(given)
    stored = json.loads(model.get_metadata_prop(_RESUMED) or "null")
    return given if stored is None else overlay(LutmuConfig(**stored), given)


def open_trainable(model: ModelWrapper, config: LutmuConfig, folder: BuildFolder) -> ModelWrapper:
    trainable = Trainable.from_model(model)
    network, options = trainable.network_for(config), without(config, "data", "checkpoint_dir")
    save_model(trainable.exact, folder.exact_network)
    network.set_metadata_prop(_RESUMED, options.model_dump_json(exclude_unset=True))
    for node in lookup_nodes(network):
        set_hardware_options(node, options_of_layer(config, display_name(node)), backend_of(config))
    return network


def fit_once(
    exact: ModelWrapper,
    data: Dataset,
    config: LutmuConfig,
    folder: BuildFolder,
    fit: Callable[[], ModelWrapper],
) -> ModelWrapper:
    """The result of `fit`, or the fit that an earlier run of the same build trained from."""
    if distributed.rank():
        return fit()
    config = with_checkpoints(config, folder.checkpoints)
    return stored_fit("fit", exact, data, config, fit)


def trainable_writer(exact: ModelWrapper, build: Build) -> Callable[..., None]:
    """A function `write(network, finished=False)`, for snapshots and for the run's result."""
    cfg, config = build.cfg, build.config
    target = {
        "part": cfg._resolve_fpga_part(),
        "clock_mhz": 1000 / cfg.synth_clk_period_ns,
        "fps": cfg.target_fps,
    }
    options = config if config.epochs else without(config, "epochs")
    # The step before training left the network that the run starts from.
    start = network_digest(earlier_network(build.folder.current_network))
    files = TrainableFiles(build.folder, start.hex()[:12])

    def write(network: ModelWrapper, finished: bool = False) -> None:
        if not distributed.rank():
            model = Trainable(network, exact, options, target).as_model()
            forget_build(model)
            files.write(model, finished)

    return write


def forget_build(model: ModelWrapper) -> None:
    """Take out the metadata that only the steps of one build pass to each other."""
    drop_metadata(model, _RESUMED, _HAS_SOURCE, RUN)


def keep_source(
    model: ModelWrapper,
    folder: BuildFolder,
    source: ModelWrapper | None = None,
    float_model: ModelWrapper | None = None,
) -> None:
    """Keep what `model` must go on computing, and the float model that it was quantised from."""
    save_model(runnable(source or model).model, folder.source_network)
    if float_model:
        save_model(runnable(float_model).model, folder.float_network)
    model.set_metadata_prop(_HAS_SOURCE, "float" if float_model else "yes")


def reference_for(network: ModelWrapper, folder: BuildFolder) -> BatchGraph:
    """The user's own model, or else the exact network."""
    kept = network.get_metadata_prop(_HAS_SOURCE)
    path = folder.float_network if kept == "float" else folder.source_network
    return BatchGraph(earlier_network(path if kept and path.is_file() else folder.exact_network))


def check_against_source(model: ModelWrapper, data: Dataset, build: Build) -> None:
    """A step of the user's own may change the network on purpose. Then this only says so."""
    if not (model.get_metadata_prop(_HAS_SOURCE) and build.folder.source_network.is_file()):
        return
    source = BatchGraph(earlier_network(build.folder.source_network))
    converted = BatchGraph(model)
    custom = custom_conversion_steps(build.cfg)
    try:
        check_conversion(source, converted, data.train)
    except (LutmuError, RuntimeError):  # torch's, if the input's shape was changed
        if not custom:
            raise
        say(
            f"After {', '.join(custom)}, the graph no longer computes what the source model does. "
            "The report compares with the graph as it is now."
        )
        drop_metadata(model, _HAS_SOURCE)
