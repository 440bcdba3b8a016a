"""Gathers a finished build's report."""

import shlex
from dataclasses import asdict, replace
from itertools import count
from pathlib import Path
from typing import Any

import yaml
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.building import board, folding_files, publish, sources
from finn_lutmu.building.build import Build, earlier_network
from finn_lutmu.building.trial_build import finns_design
from finn_lutmu.building.user_files import FOLDING
from finn_lutmu.config import backend_of
from finn_lutmu.design.form import Form
from finn_lutmu.estimate.designs import Estimate, estimate_partition, finn_estimate
from finn_lutmu.estimate.network import count_near_budget, estimate_network
from finn_lutmu.finn_compat.vendor import board_of
from finn_lutmu.graph.batches import BatchGraph, input_name
from finn_lutmu.graph.forms import form_of
from finn_lutmu.graph.frames import as_trained
from finn_lutmu.graph.layers import QUANTISED_BITS, goal_record, is_grown, training_record
from finn_lutmu.graph.ops.columns import TableColumns
from finn_lutmu.graph.ops.matrix import MatrixOp
from finn_lutmu.report import quality, summary
from finn_lutmu.report.storage import REPORT_VERSION, write_report
from finn_lutmu.tasks.input_port import InputPort, data_record, host_scaling
from finn_lutmu.tasks.input_scaling import Scaling
from finn_lutmu.util.atomic import write_texts
from finn_lutmu.util.progress import say

_TOLERATED_POINTS, _NAMED_LAYERS = 2.0, 3
# The options that a build with a goal should keep. It chooses the layers and their tables itself.
_FOR_A_GOAL = {
    *("task", "target_columns", "input_scale", "input_mean", "input_std", "input_type", "seed"),
    *("adapt_images", "interpolation", "crop_share", "shift_pixels", "flip", "loss", "convolution"),
    *("split_values", "tie_split_dims", "narrow_exact_layers", "datapath", "module_prefix"),
    *("class_names", "background", "frame_size"),
    *("drop_columns", "positive_class", "max_false_positive_rate"),
}


def _goal_command(build: Build) -> str:
    cfg, config, folder = build.cfg, build.config, build.folder
    source = build.command and build.command.source
    published = folder.published
    words = ["lutmu", "build", source or published.exact_network]
    words += ["--data", config.data if isinstance(config.data, Path) else "PATH"]
    words += ["--quantise", config.quantise] if source and config.quantise else []
    if options := config.model_dump(mode="json", include=_FOR_A_GOAL, exclude_unset=True):
        path = folder.search_options
        write_texts(path.parent, {path.name: yaml.safe_dump(options)})
        words += ["--config", published.search_options]
    words += ["--part", cfg._resolve_fpga_part()]
    words += ["--clock-mhz", f"{1000 / cfg.synth_clk_period_ns:.12g}"]
    words += ["--target-fps", cfg.target_fps] if cfg.target_fps else []
    words += ["--out", f"{published.root}-goal", "--max-accuracy-drop", f"{_TOLERATED_POINTS:g}"]
    return shlex.join(map(str, words))


def _advice(report: dict[str, Any], build: Build) -> dict[str, Any] | None:
    lost = quality.points_lost(report)
    if lost is None or lost <= _TOLERATED_POINTS or build.config.exact or report["goal"]:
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
        "command": _goal_command(build),
        "folder": str(build.folder.published.root),
    }


def _describe_input(network: ModelWrapper) -> dict[str, Any]:
    port, columns = InputPort.of(network), None
    for op in (op for op in BatchGraph(network).ops if isinstance(op, TableColumns)):
        names = data_record(network)["input_columns"] or map(str, count(1))
        columns = [(name, one["bits"]) for name, one in zip(names, op.op.columns, strict=False)]
    scalings = {"host_scaling": host_scaling(network), "built_in_scaling": port and port.scaling}
    return {
        "type": network.get_tensor_datatype(input_name(network)).name,
        "columns": columns,
        **{key: None if s in (None, Scaling()) else str(s) for key, s in scalings.items()},
    }


def _forms(network: ModelWrapper) -> list[Form]:
    return [form_of(op) for op in BatchGraph(network).ops if isinstance(op, MatrixOp)]


def _whole_designs(
    network: ModelWrapper, dataflow: ModelWrapper, cycles: int, build: Build
) -> list[Estimate]:
    """Ours and the exact one in RTL, whatever the backend, or nothing if a node has no RTL.

    The exact one is what `--exact` builds for the same target. If ours misses the target, or a
    folding file gives it these `cycles`, it is built for our frame rate instead.
    """
    config, constraints = build.config, replace(build.constraints, backend="rtl")
    if build.users_file(FOLDING) or not build.cfg.target_fps:
        constraints = replace(constraints, cycles=cycles)
    unbuilt = replace(constraints, quick=True)  # a large design's buffers take minutes to size
    if backend_of(config) == "rtl":
        ours = estimate_partition(dataflow, constraints)
    else:
        ours = estimate_network(network, unbuilt)
    if is_grown(network):
        return [ours] if ours.design else []
    exact = build.framed(build.exact_network())
    rival, slower = ours, replace(unbuilt, cycles=max(ours.total.cycles, constraints.cycles))
    if ours.design and not config.exact and _forms(network) != _forms(exact):
        rival = estimate_network(exact, slower)
    return [ours, rival] if ours.design and rival.design else []


def _report(built: ModelWrapper, dataflow: ModelWrapper, build: Build) -> dict[str, Any]:
    """The content of lutmu.json, for a whole network and its folded partition."""
    config, constraints, part = build.config, build.constraints, build.constraints.part
    network, baseline = as_trained(built), None  # on the frame that the data has
    design = finn_estimate(dataflow, part).described(constraints)
    say("Estimating the design.")
    if not is_grown(network):
        exact = build.exact_network()
        baseline = finns_design(exact, build, build.stays_as_finn(exact), design["cycles"])
    wholes = _whole_designs(built, dataflow, design["cycles"], build)
    described = [one.described(constraints) for one in wholes]
    whole_lutmu, whole_exact, *_ = *described, None, None
    left_to_host = wholes[0].design.left_to_host if wholes and wholes[0].design else []
    is_budgeted = wholes and backend_of(config) == "rtl" and not goal_record(network)
    counted = is_budgeted and count_near_budget(wholes[0], constraints, config.max_lut)
    measured, bits = quality.UNMEASURED, network.get_metadata_prop(QUANTISED_BITS)
    if config.data is not None:
        reference, data = sources.reference_for(network, build.folder), build.data_for(network)
        measured = quality.measure(reference, BatchGraph(network), data, config)
    base = "exact" if sources.is_resumed(network) else "float" if bits else "source"
    report = {
        "version": REPORT_VERSION,
        **measured,
        "base": baseline and base,
        "quantised_bits": bits and int(bits),
        "input": _describe_input(network),
        "layers": summary.describe_layers(network, dataflow, baseline, part),
        "removed_layers": summary.describe_removed_layers(network, baseline, part),
        "host_nodes": summary.describe_host_nodes(network, dataflow, left_to_host),
        "training": training_record(network),
        "goal": goal_record(network),
        "hardware": {
            "part": part,
            "clock_mhz": 1000 / constraints.clock_ns,
            "target_fps": build.cfg.target_fps,
            "backend": backend_of(config),
            "lutmu": design,
            "mvau": baseline and finn_estimate(baseline, part).described(constraints),
            "whole_lutmu": whole_lutmu,
            "whole_exact": whole_exact,
            "counted": asdict(counted) if counted else None,
        },
        "vivado": None,
        "config": config.model_dump(mode="json", exclude_unset=True, exclude={"checkpoint_dir"}),
    }
    return {**report, "advice": _advice(report, build), "accelerator": None}


def write_results(dataflow: ModelWrapper, build: Build) -> dict[str, Any]:
    """Write the model, the sources and the report, and return the report."""
    folder, network = build.folder, earlier_network(build.folder.current_network)
    build.config = sources.options_for(network, build.config)
    report = _report(network, dataflow, build)
    folding_files.complete_folding_files(dataflow, folder.root)
    report["notes"] = publish.publish_build(network, dataflow, build)
    report = board.with_other_rates(report, dataflow, folder)
    name = build.command.board if build.command else board_of(build.cfg)
    write_report(report := board.with_board_limits(report, dataflow, build.cfg, name), folder)
    publish.record_finns_files(build)
    return report
