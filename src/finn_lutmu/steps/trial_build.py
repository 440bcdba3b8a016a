"""Takes a copy of a network through some of FINN's steps, leaving no files behind."""

import copy
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu import finn_compat
from finn_lutmu.graph.shortcuts import qonnx_shortcuts
from finn_lutmu.transformations import FoldLayers
from finn_lutmu.transformations.streamlining import settle_converted, streamline_residuals

_TO_SPECIALISED = [
    "step_minimize_bit_width_initial",
    "step_create_dataflow_partition",
    "step_specialize_layers",
]


@contextmanager
def scratch_config(cfg: Any) -> Iterator[Any]:
    with tempfile.TemporaryDirectory() as folder, finn_compat.silenced(), qonnx_shortcuts():
        scratch = copy.copy(cfg)
        scratch.output_dir, scratch.verify_steps = folder, None
        yield scratch


def to_hardware_layers(source: ModelWrapper) -> ModelWrapper:
    """A source model as the LUT-MU steps would meet it."""
    from finn.builder.build_dataflow_config import DataflowBuildConfig

    cfg = DataflowBuildConfig(output_dir="", synth_clk_period_ns=10.0, generate_outputs=[])
    with scratch_config(cfg) as scratch:
        model = finn_compat.run_steps(source, scratch, ["step_qonnx_to_finn", "step_tidy_up"])
        model = streamline_residuals(model)
        model = finn_compat.run_steps(model, scratch, ["step_streamline", "step_convert_to_hw"])
        return settle_converted(model)


def specialise(network: ModelWrapper, scratch: Any) -> ModelWrapper:
    return finn_compat.run_steps(copy.deepcopy(network), scratch, _TO_SPECIALISED)


def fold_as_mvau(exact: ModelWrapper, cfg: Any, cycles: int) -> ModelWrapper:
    """The build that FINN makes without us, for the same target or else for these cycles."""
    with scratch_config(cfg) as scratch:
        scratch.specialize_layers_config_file = None
        scratch.target_fps = cfg.target_fps or int(1e9 / cfg.synth_clk_period_ns / cycles)
        model = specialise(exact, scratch)
        model = model.transform(
            FoldLayers(
                max(1, scratch._resolve_cycles_per_frame()),
                cfg.mvau_wwidth_max,
                cfg.folding_two_pass_relaxation,
            )
        )
        return finn_compat.run_steps(model, scratch, ["step_minimize_bit_width"])
