"""Stops a build whose limits are out of reach, before it trains."""

from typing import Any

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.building import trial_build
from finn_lutmu.building.build import Build
from finn_lutmu.estimate.designs import Estimate
from finn_lutmu.estimate.network import count_near_budget
from finn_lutmu.graph.batches import input_name
from finn_lutmu.report.limits import budget_of, overruns, part_overruns
from finn_lutmu.util.errors import LutmuError


def check_rate(estimate: Estimate, cfg: Any) -> None:
    most = int(1e9 / cfg.synth_clk_period_ns / estimate.total.cycles)
    if most >= (cfg.target_fps or 0):
        return
    advice = f"Ask for at most {most:,} frames/s, or raise the clock rate."
    if not (cycles := cfg._resolve_cycles_per_frame()):
        raise LutmuError(f"{cfg.target_fps:,} frames/s are more than one a clock cycle. {advice}")
    first = estimate.dataflow.get_tensor_datatype(input_name(estimate.dataflow))
    hint = "" if first.is_integer() else " Where the input is the limit, give --input-type."
    raise LutmuError(
        f"node {estimate.slowest} takes at least {estimate.total.cycles:,} cycles a frame, and "
        f"{cfg.target_fps:,} frames/s leave {cycles:,}. {advice}{hint}"
    )


def check_before_training(network: ModelWrapper, build: Build) -> None:
    """For a build with no goal, whose training changes no size."""
    config, budget = build.config, budget_of(vars(build.config))
    if not (config.epochs and not config.exact and (config.require or budget)):
        return
    estimate = trial_build.estimate(network, build)
    if "fps" in config.require:
        check_rate(estimate, build.cfg)
    cost = count_near_budget(estimate, build.constraints, config.max_lut) or estimate.total
    of_part = part_overruns(cost, build.constraints.part) if "part" in config.require else []
    if words := overruns(cost, budget) or of_part:
        raise LutmuError(
            f"the design {' and '.join(words)}. Lower the frame rate, allow more, or give "
            "--max-lut and --data, so that training shrinks it."
        )
