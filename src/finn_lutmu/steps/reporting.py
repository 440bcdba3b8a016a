"""Gathers a finished build's report."""

import shlex
from pathlib import Path
from typing import Any

import yaml
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.config import LutmuConfig
from finn_lutmu.data.samples import Dataset
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.layers import training_record
from finn_lutmu.report import quality, summary
from finn_lutmu.steps import sources, trial_build
from finn_lutmu.steps.context import earlier_network, folder_of
from finn_lutmu.util.atomic import write_texts

_TOLERATED_POINTS, _NAMED_LAYERS = 2.0, 3
# The options that a search should keep. It chooses the layers and their settings itself.
_FOR_THE_SEARCH = {
    *("task", "input_scale", "input_mean", "input_std", "adapt_images", "seed", "convolution"),
    *("split_values", "tie_split_dims", "narrow_exact_layers", "epochs", "loss", "learning_rate"),
    *("batch_size", "shift_pixels", "flip", "backend", "interpolation", "crop_share"),
}


def _explore_command(cfg: Any, config: LutmuConfig) -> str:
    folder = folder_of(cfg)
    published = folder.published
    words = ["lutmu", "explore", vars(cfg).get("lutmu_source") or published.exact_network]
    words += ["--data", config.data if isinstance(config.data, Path) else "PATH"]
    if options := config.model_dump(mode="json", include=_FOR_THE_SEARCH, exclude_unset=True):
        write_texts(
            folder.search_options.parent, {folder.search_options.name: yaml.safe_dump(options)}
        )
        words += ["--config", published.search_options]
    words += [
        "--part",
        cfg._resolve_fpga_part(),
        "--clock-mhz",
        f"{1000 / cfg.synth_clk_period_ns:.12g}",
    ]
    words += ["--target-fps", cfg.target_fps] if cfg.target_fps else []
    return shlex.join(map(str, [*words, "--max-accuracy-drop", f"{_TOLERATED_POINTS:g}"]))


def _advice(report: dict[str, Any], cfg: Any, config: LutmuConfig) -> dict[str, Any] | None:
    lost = quality.points_lost(report)
    if lost is None or lost <= _TOLERATED_POINTS:
        return None
    damages = {
        one["name"]: max(one["damage"] or 0, 0) for one in report["layers"] if one["replaced"]
    }
    worst = sorted(damages, key=damages.__getitem__, reverse=True)[:_NAMED_LAYERS]
    return {
        "points_lost": lost,
        "layers": [
            {"name": name, "share": damages[name] / (sum(damages.values()) or 1)} for name in worst
        ],
        "command": _explore_command(cfg, config),
    }


def build_report(
    network: ModelWrapper,
    dataflow: ModelWrapper,
    data: Dataset | None,
    cfg: Any,
    config: LutmuConfig,
) -> dict[str, Any]:
    folder, part, clock_ns = folder_of(cfg), cfg._resolve_fpga_part(), cfg.synth_clk_period_ns
    design = summary.describe_design(dataflow, part, clock_ns)
    baseline = trial_build.fold_as_mvau(
        earlier_network(folder.exact_network), cfg, design["cycles"]
    )
    measured = quality.UNMEASURED
    if data is not None:
        measured = quality.measure(
            sources.reference_for(network, folder), BatchGraph(network), data
        )
    report = {
        "version": summary.REPORT_VERSION,
        **measured,
        "layers": summary.describe_layers(network, dataflow, baseline, part),
        "host_nodes": summary.describe_host_nodes(network),
        "training": training_record(network),
        "hardware": {
            "part": part,
            "clock_mhz": 1000 / clock_ns,
            "target_fps": cfg.target_fps,
            "lutmu": design,
            "mvau": summary.describe_design(baseline, part, clock_ns),
        },
        "vivado": None,
        "config": config.model_dump(mode="json", exclude_unset=True),
    }
    return {**report, "advice": _advice(report, cfg, config)}
