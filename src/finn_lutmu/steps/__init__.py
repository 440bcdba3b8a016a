"""Steps for FINN's `build_dataflow`, and the call that puts them in the right places.

Each takes FINN's (model, cfg). Options come from `add_lutmu_steps`, or else from the file that
LUTMU_CONFIG names.
"""

import copy
import functools
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu import finn_compat
from finn_lutmu.config import LutmuConfig, config_from_environment, overlay
from finn_lutmu.finetune.schedules import choose_augmentation, choose_loss
from finn_lutmu.fitting.plan import note_layers, plan_layers
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.datasets import check_dataset, dataset_for
from finn_lutmu.graph.layers import TRAINING_RECORD
from finn_lutmu.graph.model_files import load_model, save_model
from finn_lutmu.graph.performance import cycles_by_node
from finn_lutmu.report import summary
from finn_lutmu.report.storage import write_report
from finn_lutmu.report.terminal import render_report
from finn_lutmu.steps import folding_files, publish, trial_build
from finn_lutmu.training import distributed
from finn_lutmu.transformations import (
    FineTune,
    FoldLayers,
    SubstituteMVAU,
)
from finn_lutmu.transformations.exact_passes import apply_exact_passes
from finn_lutmu.transformations.streamlining import settle_converted, streamline_residuals
from finn_lutmu.util.build_folder import BuildFolder
from finn_lutmu.util.errors import LutmuError
from finn_lutmu.util.progress import warn

__all__ = [
    "add_lutmu_steps",
    "step_lutmu_check",
    "step_lutmu_finetune",
    "step_lutmu_fold",
    "step_lutmu_prune",
    "step_lutmu_report",
    "step_lutmu_streamline",
    "step_lutmu_substitute",
]

_Step = Callable[..., ModelWrapper]


def _build_step(work: Callable[[ModelWrapper, Any, LutmuConfig], ModelWrapper]) -> _Step:
    @functools.wraps(work)
    def step(model: ModelWrapper, cfg: Any, config: LutmuConfig | None = None) -> ModelWrapper:
        try:
            return work(model, cfg, config or config_from_environment())
        except LutmuError as error:
            raise finn_compat.as_finn_error(error) from None

    return step


def _folder(cfg: Any) -> BuildFolder:
    return BuildFolder(Path(cfg.output_dir))


def _earlier_network(path: Path) -> ModelWrapper:
    if not path.is_file():
        raise LutmuError(f"{path} is missing. Put step_lutmu_substitute earlier in the steps.")
    return load_model(path)


def _folded(model: ModelWrapper, cfg: Any) -> ModelWrapper:
    if any(node.op_type == "LUTMU" for node in model.graph.node):
        raise LutmuError("step_lutmu_fold must come after step_specialize_layers. Move it.")
    path = Path(cfg.folding_config_file) if cfg.folding_config_file else None
    folding = folding_files.read_folding(path, model) if path else {}
    folding_files.fix_folding(model, folding)
    target = max(1, cfg._resolve_cycles_per_frame()) if cfg.target_fps else sys.maxsize
    relax = cfg.folding_two_pass_relaxation
    model = model.transform(FoldLayers(target, cfg.mvau_wwidth_max, relax))
    return folding_files.apply_folding(model, folding, path) if path else model


@_build_step
def step_lutmu_check(model: ModelWrapper, cfg: Any, config: LutmuConfig) -> ModelWrapper:
    """First of all: refuse bad options or data before FINN starts its work."""
    data = dataset_for(model, config)
    if config.epochs:
        choose_loss(config, data)
        choose_augmentation(config, data)
    publish.remember_ports(model)
    return model


@_build_step
def step_lutmu_streamline(model: ModelWrapper, cfg: Any, config: LutmuConfig) -> ModelWrapper:
    """Before step_streamline: move scales and transposes through forks and joins."""
    return streamline_residuals(model)


@_build_step
def step_lutmu_substitute(model: ModelWrapper, cfg: Any, config: LutmuConfig) -> ModelWrapper:
    """After step_convert_to_hw: replace MVAUs with fitted LUT-MUs."""
    data, graph = dataset_for(model, config), BatchGraph(model)
    check_dataset(graph, data)
    model = settle_converted(model)
    note_layers(model, plan_layers(model, config))
    network = model.transform(SubstituteMVAU(config))
    chosen = cfg.folding_config_file or config.E or config.S or config.overrides
    if chosen or config.convolution == "im2col":
        # A folding that cannot be built should fail now, not after the training.
        with trial_build.scratch_config(cfg) as scratch:
            _folded(trial_build.specialise(apply_exact_passes(network, config), scratch), cfg)
    save_model(model, _folder(cfg).exact_network)
    save_model(network, _folder(cfg).current_network)
    return network


@_build_step
def step_lutmu_finetune(model: ModelWrapper, cfg: Any, config: LutmuConfig) -> ModelWrapper:
    """After step_lutmu_substitute: train the network for `epochs`, or go on from a checkpoint."""
    folder = _folder(cfg)
    config = overlay(LutmuConfig(checkpoint_dir=folder.checkpoints), config)
    model = model.transform(FineTune(_earlier_network(folder.exact_network), config))
    distributed.leave_unless_first()
    save_model(model, folder.current_network)
    return model


@_build_step
def step_lutmu_prune(model: ModelWrapper, cfg: Any, config: LutmuConfig) -> ModelWrapper:
    """Before step_create_dataflow_partition: drop what no LUT-MU reads, and reorder the rest."""
    model = apply_exact_passes(model, config)
    save_model(model, _folder(cfg).current_network)
    return model


@_build_step
def step_lutmu_fold(model: ModelWrapper, cfg: Any, config: LutmuConfig) -> ModelWrapper:
    """After step_target_fps_parallelization: choose S and E, and balance the other nodes."""
    model = _folded(model, cfg)
    cycles = cycles_by_node(model)
    slowest = max(cycles, key=cycles.__getitem__)
    reached = 1e9 / cfg.synth_clk_period_ns / cycles[slowest]
    if not (cfg.target_fps or cfg.folding_config_file):
        warn("with no target_fps and no folding file, every layer is folded to be smallest.")
    elif cfg.target_fps and reached < cfg.target_fps:
        warn(
            f"{slowest} takes {cycles[slowest]} cycles, which holds the design to "
            f"{reached:,.0f} of the {cfg.target_fps:,} frames/s asked for."
        )
    folding_files.write_folding(model, _folder(cfg).folding)
    return model


@_build_step
def step_lutmu_report(model: ModelWrapper, cfg: Any, config: LutmuConfig) -> ModelWrapper:
    """After code generation: write lutmu_model.onnx, hardware/ and the report."""
    folder, part, clock_ns = _folder(cfg), cfg._resolve_fpga_part(), cfg.synth_clk_period_ns
    exact, network = map(_earlier_network, (folder.exact_network, folder.current_network))
    data = dataset_for(network, config)
    design = summary.describe_design(model, part, clock_ns)
    baseline = trial_build.fold_as_mvau(exact, cfg, design["cycles"])
    report = {
        "version": summary.REPORT_VERSION,
        **summary.measure_accuracy(exact, network, data),
        "layers": summary.describe_layers(network, model, baseline, part),
        "training": json.loads(network.get_metadata_prop(TRAINING_RECORD) or "null"),
        "hardware": {
            "part": part,
            "clock_mhz": 1000 / clock_ns,
            "target_fps": cfg.target_fps,
            "lutmu": design,
            "mvau": summary.describe_design(baseline, part, clock_ns),
        },
        "config": config.model_dump(mode="json", exclude_unset=True),
    }
    folding_files.complete_folding_files(model, folder.root)
    publish.publish_sources(model, data.validation, folder)
    publish.publish_model(network, model, folder)
    write_report(report, folder)
    print(render_report(report))
    return model


def add_lutmu_steps(cfg: Any, config: LutmuConfig | None = None) -> Any:
    """A copy of a `DataflowBuildConfig` with the LUT-MU steps among its own.

    If it names no steps, it gets FINN's defaults: up to the bitstream where Vivado is set up,
    and up to code generation where it is not.
    """
    config = config or config_from_environment()
    steps = [s for s in cfg.steps or finn_compat.default_steps() if "step_lutmu_" not in _name(s)]
    names = [_name(step) for step in steps]

    def place_of(name: str) -> int:
        if name not in names:
            raise LutmuError(f"the build config's steps lack {name}, which LUT-MU needs. Add it.")
        return names.index(name)

    def after_last(*candidates: str) -> int:
        return 1 + max((i for i, name in enumerate(names) if name in candidates), default=-1)

    # A custom flow may convert to hardware in steps of its own, but all partition the result.
    converted = place_of("step_create_dataflow_partition")
    if names[converted - 1] == "step_minimize_bit_width_initial":
        converted -= 1
    folded = max(
        place_of("step_specialize_layers") + 1, after_last("step_target_fps_parallelization")
    )
    generated = after_last("step_hw_codegen", "step_generate_hardware") or len(steps)
    additions = [
        (0, [step_lutmu_check]),
        # A custom flow with no step_streamline brings streamlining of its own.
        *(
            [(names.index("step_streamline"), [step_lutmu_streamline])]
            if "step_streamline" in names
            else []
        ),
        (converted, [step_lutmu_substitute, step_lutmu_finetune, step_lutmu_prune]),
        (folded, [step_lutmu_fold]),
        (generated, [step_lutmu_report]),
    ]
    for place, ours in reversed(additions):
        steps[place:place] = [
            functools.update_wrapper(functools.partial(step, config=config), step) for step in ours
        ]
    finn_compat.ensure_build_dir(Path(cfg.output_dir) / "finn_build")
    extended = copy.copy(cfg)
    extended.steps = steps
    return extended


def _name(step: str | _Step) -> str:
    return step if isinstance(step, str) else step.__name__
