"""Takes a copy of a network through some of FINN's steps, leaving no files behind."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu import finn_compat
from finn_lutmu.building import folding_files, user_files
from finn_lutmu.building.build import Build
from finn_lutmu.building.float_models import needs_quantising
from finn_lutmu.building.folding_files import Entries
from finn_lutmu.building.step_lists import step_names
from finn_lutmu.building.user_files import FOLDING, SPECIALISATION
from finn_lutmu.config import LutmuConfig
from finn_lutmu.estimate.constraints import ANY_RATE
from finn_lutmu.estimate.designs import Estimate, estimate_partition
from finn_lutmu.estimate.folding import fold_nodes
from finn_lutmu.estimate.network import estimate_network, fold_design
from finn_lutmu.graph.layers import unit_nodes
from finn_lutmu.graph.performance import cycles_by_node
from finn_lutmu.transformations.streamlining import import_model, settle_converted, streamline
from finn_lutmu.util.errors import LutmuError
from finn_lutmu.util.progress import quiet

_SPECIALISE, _FOLD = "step_specialize_layers", "step_target_fps_parallelization"
# Those of FINN's steps that make a design of a converted network.
_DESIGN_STEPS = (
    *("step_minimize_bit_width_initial", "step_create_dataflow_partition", _SPECIALISE, _FOLD),
    *("step_apply_folding_config", "step_minimize_bit_width", "step_transpose_decomposition"),
)


def to_hardware_layers(source: ModelWrapper) -> ModelWrapper:
    """A source model as step_lutmu_substitute would meet it."""
    from finn.builder.build_dataflow_config import DataflowBuildConfig

    needs_quantising(source, LutmuConfig())
    cfg = DataflowBuildConfig(output_dir="", synth_clk_period_ns=10.0, generate_outputs=[])
    with Build.of(cfg).trial() as trial:
        steps = ["step_qonnx_to_finn", "step_tidy_up"], ["step_streamline", "step_convert_to_hw"]
        model = finn_compat.run_steps(import_model(source), trial.cfg, steps[0])
        model = finn_compat.run_steps(streamline(model), trial.cfg, steps[1])
        return settle_converted(model)


def _design_steps(cfg: Any) -> tuple[list[str], list[str]]:
    """Those that this build runs, up to specialising and after it."""
    names = step_names(cfg, reached=True)
    names = names if _SPECIALISE in names else step_names(cfg)
    names = names if _SPECIALISE in names else finn_compat.open_steps()
    names = [name for name in names if name in _DESIGN_STEPS]
    place = names.index(_SPECIALISE) + 1
    return names[:place], names[place:]


def _specialised(network: ModelWrapper, trial: Build) -> ModelWrapper:
    return finn_compat.run_steps(network, trial.cfg, _design_steps(trial.cfg)[0])


def _specialised_exact(exact: ModelWrapper, trial: Build) -> ModelWrapper:
    entries = user_files.for_exact_network(trial, SPECIALISATION, exact)
    user_files.use_entries(trial, SPECIALISATION, entries)
    return _specialised(trial.framed(exact), trial)


def finns_design(
    exact: ModelWrapper, build: Build, alone: bool, cycles: int = ANY_RATE
) -> ModelWrapper:
    """FINN's own folded partition of the exact network, with the user's files.

    Args:
        exact: the network.
        build: for its target and its files.
        alone: whether it is as FINN's steps make it without the plugin, or folded as well as ours.
        cycles: those to fold for, if neither a target nor a file that suits it says how.
    """
    with build.trial() as trial:
        model, wanted = _specialised_exact(exact, trial), build.constraints
        entries = user_files.for_exact_network(trial, FOLDING, model)
        user_files.use_entries(trial, FOLDING, entries)
        if entries is None or not alone:
            cycles = wanted.cycles if build.cfg.target_fps else cycles
            model = fold_nodes(model, cycles, wanted.weight_width, wanted.relax)
        if alone:
            return finn_compat.run_steps(model, trial.cfg, _design_steps(build.cfg)[1])
        if entries and (path := build.users_file(FOLDING)):
            model = folding_files.apply_folding(model, entries, path)
        return finn_compat.run_steps(model, trial.cfg, ["step_minimize_bit_width"])


def _read_folding(model: ModelWrapper, build: Build, path: Path) -> tuple[Entries, int]:
    """The file's entries for this partition, and the cycles that it gives the exact network."""
    with build.trial() as trial:
        exact = _specialised_exact(build.exact_network(), trial)
        entries = user_files.for_network(build, FOLDING, exact, model)
        if (plain := user_files.for_exact_network(build, FOLDING, exact)) is None:
            return entries, ANY_RATE
        if _FOLD in _design_steps(build.cfg)[1]:
            exact = finn_compat.run_steps(exact, trial.cfg, [_FOLD])
        exact = folding_files.apply_folding(exact, plain, path)
    return entries, max(cycles_by_node(exact).values())


def fold_partition(model: ModelWrapper, build: Build, fitted: bool = True) -> ModelWrapper:
    """Fold a specialised partition for the target and the folding file, as step_lutmu_fold does.

    Unless its LUT-MUs are `fitted`, it is folded only to try code generation: without the file's S
    and E, which need not divide yet, and without the slow choices for the whole design.
    """
    if any(node.domain == finn_compat.OP_DOMAIN for node in unit_nodes(model)):
        raise LutmuError("step_lutmu_fold must come after step_specialize_layers. Move it.")
    constraints, as_finn = build.constraints, build.stays_as_finn(model)
    if not fitted:
        constraints = replace(constraints, backend="hls", max_latency=None)
        constraints = replace(constraints, max_dsp=None, max_bram18=None)
    if not (path := build.users_file(FOLDING)):
        return fold_design(model, constraints, as_finn)
    entries, cycles = _read_folding(model, build, path)
    for node in () if fitted else unit_nodes(model):
        entries.pop(node.name, None)
    folding_files.fix_folding(model, entries)
    user_files.use_entries(build, FOLDING, entries)
    if as_finn or not build.cfg.target_fps:
        constraints = replace(constraints, cycles=min(cycles, constraints.cycles))
    pinned = partial(folding_files.apply_folding, folding=entries, path=path)
    return fold_design(model, constraints, as_finn, pinned)


def as_built(network: ModelWrapper, build: Build, fitted: bool = True) -> ModelWrapper:
    """The folded partition that this build makes of a pruned network."""
    with build.trial() as trial, quiet():
        user_files.redirect_specialisation(network, trial)
        model, steps = _specialised(network, trial), _design_steps(build.cfg)[1]
        if _FOLD in steps and build.stays_as_finn(model):  # otherwise all is folded again
            model = finn_compat.run_steps(model, trial.cfg, [_FOLD])
        model = fold_partition(model, trial, fitted)
        return finn_compat.run_steps(model, trial.cfg, [name for name in steps if name != _FOLD])


def estimate(network: ModelWrapper, build: Build) -> Estimate:
    """What this build makes of a trained network. FINN's steps run only where they have a say."""
    network, constraints = build.pruned(network), replace(build.constraints, quick=True)
    if (
        build.stays_as_finn(network)
        or build.users_file(FOLDING)
        or build.users_file(SPECIALISATION)
    ):
        return estimate_partition(as_built(network, build), constraints)
    return estimate_network(network, constraints)
