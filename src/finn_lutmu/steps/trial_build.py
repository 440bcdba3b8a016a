"""Takes a copy of a network through some of FINN's steps, leaving no files behind."""

import copy
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu import finn_compat
from finn_lutmu.config import LutmuConfig
from finn_lutmu.estimate.constraints import ANY_RATE, Constraints
from finn_lutmu.estimate.network import fold_design
from finn_lutmu.finn_compat.shortcuts import qonnx_shortcuts
from finn_lutmu.graph.layers import unit_nodes
from finn_lutmu.graph.performance import cycles_by_node
from finn_lutmu.steps import folding_files, user_files
from finn_lutmu.steps.context import exact_network, stays_as_finn, step_names
from finn_lutmu.steps.float_models import needs_quantising
from finn_lutmu.steps.folding_files import Entries
from finn_lutmu.steps.user_files import FOLDING, SPECIALISATION
from finn_lutmu.transformations import pixel_output
from finn_lutmu.transformations.fold_layers import FoldLayers
from finn_lutmu.transformations.streamlining import import_model, settle_converted, streamline
from finn_lutmu.util.errors import LutmuError
from finn_lutmu.util.progress import quiet

_SPECIALISE, _FOLD = "step_specialize_layers", "step_target_fps_parallelization"
# Those of FINN's steps that make a design of a converted network.
_DESIGN_STEPS = (
    *("step_minimize_bit_width_initial", "step_create_dataflow_partition", _SPECIALISE, _FOLD),
    *("step_apply_folding_config", "step_minimize_bit_width", "step_transpose_decomposition"),
)


@contextmanager
def scratch_config(cfg: Any) -> Iterator[Any]:
    with tempfile.TemporaryDirectory() as folder, finn_compat.silenced(), qonnx_shortcuts():
        scratch = copy.copy(cfg)
        vars(scratch).setdefault("lutmu_output_dir", cfg.output_dir)
        scratch.output_dir, scratch.verify_steps = folder, None
        scratch.save_intermediate_models = False
        yield scratch


def to_hardware_layers(source: ModelWrapper) -> ModelWrapper:
    """A source model as step_lutmu_substitute would meet it."""
    from finn.builder.build_dataflow_config import DataflowBuildConfig

    needs_quantising(source, LutmuConfig())
    cfg = DataflowBuildConfig(output_dir="", synth_clk_period_ns=10.0, generate_outputs=[])
    with scratch_config(cfg) as scratch:
        model = finn_compat.run_steps(
            import_model(source), scratch, ["step_qonnx_to_finn", "step_tidy_up"]
        )
        model = finn_compat.run_steps(
            streamline(model), scratch, ["step_streamline", "step_convert_to_hw"]
        )
        return settle_converted(model)


def _design_steps(cfg: Any) -> tuple[list[str], list[str]]:
    """Those that this build runs, up to specialising and after it."""
    names = step_names(cfg, reached=True)
    names = names if _SPECIALISE in names else step_names(cfg)
    names = names if _SPECIALISE in names else finn_compat.open_steps()
    names = [name for name in names if name in _DESIGN_STEPS]
    place = names.index(_SPECIALISE) + 1
    return names[:place], names[place:]


def specialise(network: ModelWrapper, scratch: Any) -> ModelWrapper:
    model = pixel_output.as_built(network, scratch)
    return finn_compat.run_steps(model, scratch, _design_steps(scratch)[0])


def _fold_for(model: ModelWrapper, cfg: Any, cycles: int) -> ModelWrapper:
    return model.transform(FoldLayers(cycles, cfg.mvau_wwidth_max, cfg.folding_two_pass_relaxation))


def target_cycles(cfg: Any) -> int | None:
    return max(1, cfg._resolve_cycles_per_frame()) if cfg.target_fps else None


def _specialise_exact(exact: ModelWrapper, scratch: Any) -> ModelWrapper:
    entries = user_files.for_exact_network(scratch, SPECIALISATION, exact)
    user_files.use_entries(scratch, SPECIALISATION, entries)
    return specialise(exact, scratch)


def finn_alone(exact: ModelWrapper, cfg: Any, cycles: int | None = None) -> ModelWrapper:
    """The folded partition that FINN's steps and the user's files make without the plugin.

    A folding file that is numbered for LUT-MUs does not say how to fold it. Then it is folded for
    the target, or else for these cycles.
    """
    with scratch_config(cfg) as scratch:
        model, steps = _specialise_exact(exact, scratch), _design_steps(cfg)[1]
        entries = user_files.for_exact_network(scratch, FOLDING, model)
        user_files.use_entries(scratch, FOLDING, entries)
        if entries is None:
            model = _fold_for(model, cfg, target_cycles(cfg) or cycles or ANY_RATE)
        return finn_compat.run_steps(model, scratch, steps)


def fold_as_mvau(exact: ModelWrapper, cfg: Any, cycles: int) -> ModelWrapper:
    """The baseline: FINN's design of the exact network, for the same target or these cycles.

    Where there is no build by FINN alone to compare with, it is folded as well as ours is.
    """
    if stays_as_finn(exact, cfg):
        return finn_alone(exact, cfg, cycles)
    with scratch_config(cfg) as scratch:
        model = _specialise_exact(exact, scratch)
        path = user_files.users_file(cfg, FOLDING)
        entries = user_files.for_exact_network(scratch, FOLDING, model)
        model = _fold_for(model, cfg, target_cycles(cfg) or cycles)
        if path and entries:
            model = folding_files.apply_folding(model, entries, path)
        return finn_compat.run_steps(model, scratch, ["step_minimize_bit_width"])


def _read_folding(model: ModelWrapper, cfg: Any, path: Path) -> tuple[Entries, int]:
    """The file's entries for this partition, and the cycles that it gives the exact network."""
    with scratch_config(cfg) as scratch:
        exact = _specialise_exact(exact_network(cfg), scratch)
        entries = user_files.for_network(cfg, FOLDING, exact, model)
        if (plain := user_files.for_exact_network(cfg, FOLDING, exact)) is None:
            return entries, ANY_RATE
        if _FOLD in _design_steps(cfg)[1]:
            exact = finn_compat.run_steps(exact, scratch, [_FOLD])
        exact = folding_files.apply_folding(exact, plain, path)
    return entries, max(cycles_by_node(exact).values())


def fold_partition(
    model: ModelWrapper, cfg: Any, config: LutmuConfig, fitted: bool = True
) -> ModelWrapper:
    """Fold a specialised partition for the target and the folding file, as step_lutmu_fold does.

    Unless its LUT-MUs are `fitted`, it is folded only to try code generation: without the file's S
    and E, which need not divide yet, and without the slow choices for the whole design.
    """
    if any(node.domain == finn_compat.OP_DOMAIN for node in unit_nodes(model)):
        raise LutmuError("step_lutmu_fold must come after step_specialize_layers. Move it.")
    constraints, path = Constraints.of(cfg, config), user_files.users_file(cfg, FOLDING)
    if not fitted:
        constraints = replace(constraints, backend="hls", max_dsp=None, max_bram18=None)
    if not path:
        return fold_design(model, constraints, stays_as_finn(model, cfg))
    entries, cycles = _read_folding(model, cfg, path)
    for node in () if fitted else unit_nodes(model):
        entries.pop(node.name, None)
    folding_files.fix_folding(model, entries)
    user_files.use_entries(cfg, FOLDING, entries)
    as_finn = stays_as_finn(model, cfg)
    if as_finn or not cfg.target_fps:
        constraints = replace(constraints, cycles=min(cycles, constraints.cycles))
    return fold_design(
        model, constraints, as_finn, lambda own: folding_files.apply_folding(own, entries, path)
    )


def as_built(
    network: ModelWrapper, cfg: Any, config: LutmuConfig, fitted: bool = True
) -> ModelWrapper:
    """The folded partition that this build makes of a network that is past the exact passes."""
    with scratch_config(cfg) as scratch, quiet():
        if user_files.users_file(cfg, SPECIALISATION):
            built = pixel_output.as_built(network, scratch)
            user_files.redirect_specialisation(built, exact_network(cfg), scratch)
        model, steps = specialise(network, scratch), _design_steps(cfg)[1]
        if _FOLD in steps and stays_as_finn(model, cfg):  # otherwise all is folded again
            model = finn_compat.run_steps(model, scratch, [_FOLD])
        model = fold_partition(model, scratch, config, fitted)
        return finn_compat.run_steps(model, scratch, [name for name in steps if name != _FOLD])
