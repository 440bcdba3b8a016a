"""Joins a goal's search to a build, which prices each network as it would make it."""

from typing import Any

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.config import LutmuConfig, with_checkpoints, without
from finn_lutmu.estimate.constraints import Constraints
from finn_lutmu.estimate.designs import Estimate, estimate_partition
from finn_lutmu.goals.run import best_network, out_of_reach
from finn_lutmu.goals.stages import Stages
from finn_lutmu.graph.layers import TRAINING_RECORD, copy_metadata, drop_metadata, lookup_nodes
from finn_lutmu.report.limits import overruns
from finn_lutmu.steps import limits, sources, trial_build
from finn_lutmu.steps.context import earlier_network, folder_of
from finn_lutmu.tasks.datasets import dataset_for
from finn_lutmu.transformations.exact_passes import apply_exact_passes
from finn_lutmu.util.errors import LutmuError


def _stages(root: ModelWrapper, cfg: Any, config: LutmuConfig) -> Stages:
    folder, data = folder_of(cfg), dataset_for(root, config)
    if not cfg.target_fps:
        raise LutmuError("a goal needs a frame rate. Set target_fps in FINN's build config.")
    if config.max_accuracy_drop is not None and not data.held_out:
        raise LutmuError(
            f"max_accuracy_drop needs validation samples that the network was not trained on, "
            f"and {data.name} is not known to have any. Give the data that it was trained "
            "with, or a budget in place of max_accuracy_drop."
        )
    exact, constraints = root, Constraints.of(cfg, config)
    if sources.is_resumed(root):
        copy_metadata(root, exact := earlier_network(folder.exact_network))
        drop_metadata(exact, TRAINING_RECORD)
    if lookup_nodes(root):  # these were its own start, and are no wish of the user's
        config = without(config, "table_bits", "tree_depth")

    def estimate(network: ModelWrapper) -> Estimate:
        dataflow = trial_build.as_built(apply_exact_passes(network, config), cfg, config)
        return estimate_partition(dataflow, constraints)

    config = with_checkpoints(config, folder.checkpoints)
    return Stages(exact, sources.reference_for(root, folder), data, config, constraints, estimate)


def check_reach(root: ModelWrapper, cfg: Any, config: LutmuConfig) -> None:
    """Refuse what no training can give. Smaller layers are no faster, and have a least size."""
    stages = _stages(root, cfg, config)
    if not cfg._resolve_cycles_per_frame():
        limits.check_rate(stages.estimate(root), cfg)
    if not (smallest := out_of_reach(stages, root)):
        return
    limits.check_rate(smallest, cfg)
    name, cost = max(smallest.layers.items(), key=lambda item: item[1].area)
    is_port = name == next(iter(smallest.layers)) and not config.input_type
    hint = " For integer data, --input-type makes the input's nodes smaller." if is_port else ""
    words = " and ".join(overruns(smallest.total, stages.goal.budget))
    raise LutmuError(
        f"even with the smallest layers, the design {words}. Its largest node is {name}, with "
        f"{cost.lut:,} LUT. Allow more, or lower the frame rate.{hint}"
    )


def search(root: ModelWrapper, cfg: Any, config: LutmuConfig) -> ModelWrapper:
    return best_network(_stages(root, cfg, config), root)
