"""Writes a build's results: the whole model and the hardware sources."""

import copy
import json
import shutil
from pathlib import Path
from typing import Any

from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu import finn_compat
from finn_lutmu.accelerator.assemble import assemble
from finn_lutmu.accelerator.files import design_files
from finn_lutmu.accelerator.stage import NoHardware
from finn_lutmu.accelerator.vectors import inputs_near_thresholds
from finn_lutmu.building.build import Build
from finn_lutmu.building.sources import forget_build
from finn_lutmu.building.step_lists import (
    step_names,
)
from finn_lutmu.checks.builds import partition_path
from finn_lutmu.checks.executor import executor_warnings
from finn_lutmu.graph.batches import BatchGraph, input_name
from finn_lutmu.graph.frames import as_trained
from finn_lutmu.graph.layers import (
    display_name,
    drop_metadata,
    unit_nodes,
    write_notes,
)
from finn_lutmu.graph.performance import hardware_ops
from finn_lutmu.model_files.builds import save_with_checksums
from finn_lutmu.model_files.onnx_files import load_model, save_model
from finn_lutmu.tasks.held_out import SPLIT_RECORD
from finn_lutmu.training import distributed
from finn_lutmu.unit.source_files import checked_name
from finn_lutmu.util.atomic import write_texts
from finn_lutmu.util.build_folder import BuildFolder
from finn_lutmu.util.publishing import make_way, record, regenerated

_PORTS_KEY = "lutmu_source_ports"
_SETTLED_IN_HARDWARE = {"S", "E", "ram_style", "datapath"}
_SETTLED_IN_HARDWARE |= {"inputDataType", "accDataType", "outputDataType"}
_FOLDINGS = ("auto_folding", "applied_folding", "final_hw")
_WRITTEN_IN_PLACE = (
    *("template_specialize_layers_config.json", "report/explore_options.yaml"),
    *(f"{folder}{name}_config.json" for folder in ("", "report/") for name in _FOLDINGS),
    *("report/estimate_layer_*.json", "report/estimate_network_performance.json"),
    "report/op_and_param_counts.json",
)


def keep_edited_files(build: Build) -> None:
    """FINN writes its own files straight into the output folder, over what is there."""
    if not distributed.rank():
        make_way(build.folder.root, *_WRITTEN_IN_PLACE)


def record_finns_files(build: Build) -> None:
    if not build.cfg.start_step:  # then some are of an earlier run, and may have been edited since
        record(build.folder.root, *_WRITTEN_IN_PLACE)


def _ports(model: ModelWrapper) -> list[str]:
    return [input_name(model), *(output.name for output in model.graph.output)]


def remember_ports(model: ModelWrapper) -> None:
    """Record the source model's input and output names, which FINN's first steps replace."""
    model.set_metadata_prop(_PORTS_KEY, json.dumps(_ports(model)))


def _restore_ports(model: ModelWrapper) -> None:
    original = json.loads(model.get_metadata_prop(_PORTS_KEY) or "[]")
    if len(original) == len(_ports(model)):
        for current, name in zip(_ports(model), original, strict=True):
            if name not in model.get_all_tensor_names():
                model.rename_tensor(current, name)


def _forget_private(model: ModelWrapper) -> None:
    forget_build(model)
    drop_metadata(model, SPLIT_RECORD)  # its fingerprints would show who was in the data


def _settle_model(network: ModelWrapper, dataflow: ModelWrapper) -> None:
    """Give the whole network its ports' names, and the folding that its units got."""
    nodes = {display_name(node): node for node in unit_nodes(network)}
    for built in unit_nodes(dataflow):
        node = nodes[display_name(built)]
        for name in sorted(getCustomOp(node).ATTRIBUTES.keys() & _SETTLED_IN_HARDWARE):
            getCustomOp(node).set_nodeattr(name, getCustomOp(built).get_nodeattr(name))
        write_notes(node, module=built.name, module_type=built.op_type)
    _restore_ports(network)
    _forget_private(network)


def _write_sources(dataflow: ModelWrapper, cfg: Any, draft: BuildFolder) -> None:
    """Copy every node's generated sources out of FINN's scratch folders, with relative paths.

    Where FINN generates code only in a step that also runs a vendor's tool, it is generated here,
    on a copy.
    """
    if finn_compat.VENDOR_STEPS.intersection(step_names(cfg)):
        dataflow = copy.deepcopy(dataflow)
        for op in hardware_ops(dataflow).values():
            finn_compat.generate_code(dataflow, op.onnx_node, cfg)
    _save_partition(dataflow, partition_path(draft))
    for name, op in hardware_ops(dataflow).items():
        if generated := op.get_nodeattr("code_gen_dir_ipgen"):
            _copy_sources(Path(generated), draft.hardware / checked_name(name))


def _save_partition(dataflow: ModelWrapper, path: Path) -> None:
    """Without the paths of FINN's scratch folders, which do not outlast the build."""
    model = copy.deepcopy(dataflow)
    finn_compat.forget_generated_code(*model.graph.node)
    _forget_private(model)
    save_model(model, path)


def _accelerator_files(
    graph: BatchGraph, dataflow: ModelWrapper, build: Build
) -> tuple[dict[str, str], list[str]]:
    """The files of the whole design, or none if its units are in HLS; and notes on it."""
    units = unit_nodes(dataflow)
    if units and not any(node.op_type.endswith("_rtl") for node in units):
        if build.config.module_prefix:
            return {}, ["module_prefix has no effect, as only backend 'rtl' gives a whole design."]
        return {}, []
    try:
        design = assemble(dataflow)
    except NoHardware as reason:
        return {}, [f"There is no whole design in RTL: {reason}. FINN's own stitching still works."]
    target = build.constraints.part, build.constraints.clock_ns
    files = design_files(design, *target, build.config.module_prefix, graph)
    return files, ["The whole design in RTL is in the build's accelerator/."]


def publish_build(network: ModelWrapper, dataflow: ModelWrapper, build: Build) -> list[str]:
    """Write the model, hardware/ and accelerator/. Returns notes for the user."""
    _settle_model(network, dataflow)
    folder, graph = build.folder, BatchGraph(network)
    design, notes = _accelerator_files(graph, dataflow, build)
    with regenerated(folder) as draft:
        _write_sources(dataflow, build.cfg, draft)
        write_texts(draft.accelerator, design)
        save_with_checksums(network, draft)
    saved = as_trained(load_model(folder.model))  # FINN takes minutes for a video frame
    return [*executor_warnings(saved, inputs_near_thresholds(BatchGraph(saved))), *notes]


def _copy_sources(source: Path, target: Path) -> None:
    target.mkdir()
    for file in filter(Path.is_file, source.iterdir()):
        if file.suffix in (".tcl", ".v", ".sv"):
            here = "[file dirname [file normalize [info script]]]" if file.suffix == ".tcl" else "."
            (target / file.name).write_text(file.read_text().replace(str(source), here))
        else:
            shutil.copyfile(file, target / file.name)
