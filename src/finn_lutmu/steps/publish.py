"""Writes a build's results: the whole model and the hardware sources."""

import json
import shutil
from pathlib import Path

import numpy as np
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu.data.samples import Samples
from finn_lutmu.graph.batches import input_name
from finn_lutmu.graph.layers import (
    display_name,
    unit_nodes,
    write_notes,
)
from finn_lutmu.graph.model_files import save_model
from finn_lutmu.graph.performance import hardware_ops
from finn_lutmu.unit.source_files import checked_name
from finn_lutmu.util.atomic import atomic
from finn_lutmu.util.build_folder import BuildFolder

_PORTS_KEY = "lutmu_source_ports"
_SETTLED_IN_HARDWARE = ("S", "E", "ram_style", "inputDataType", "accDataType", "outputDataType")
_SAMPLE_VALUES, _FEWEST_SAMPLES, _MOST_SAMPLES = 200_000, 2, 256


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


def publish_model(network: ModelWrapper, dataflow: ModelWrapper, folder: BuildFolder) -> None:
    """Save the whole network, with the folding that its units got in the dataflow partition."""
    nodes = {display_name(node): node for node in unit_nodes(network)}
    for built in unit_nodes(dataflow):
        node = nodes[display_name(built)]
        for name in sorted(getCustomOp(node).ATTRIBUTES.keys() & _SETTLED_IN_HARDWARE):
            getCustomOp(node).set_nodeattr(name, getCustomOp(built).get_nodeattr(name))
        write_notes(node, module=built.name, module_type=built.op_type)
    _restore_ports(network)
    save_model(network, folder.model)


def publish_sources(dataflow: ModelWrapper, samples: Samples, folder: BuildFolder) -> None:
    """Copy every node's generated sources out of FINN's scratch folders, with relative paths."""
    with atomic(folder.hardware) as draft:
        draft.mkdir()
        for name, op in hardware_ops(dataflow).items():
            if generated := op.get_nodeattr("code_gen_dir_ipgen"):
                _copy_sources(Path(generated), draft / checked_name(name))
        count = np.clip(_SAMPLE_VALUES // np.prod(samples.shape), _FEWEST_SAMPLES, _MOST_SAMPLES)
        np.save(draft / folder.samples.name, samples[:count].inputs())


def _copy_sources(source: Path, target: Path) -> None:
    target.mkdir()
    for file in filter(Path.is_file, source.iterdir()):
        if file.suffix in (".tcl", ".v", ".sv"):
            here = "[file dirname [file normalize [info script]]]" if file.suffix == ".tcl" else "."
            (target / file.name).write_text(file.read_text().replace(str(source), here))
        else:
            shutil.copyfile(file, target / file.name)
