"""Settles a design's folding, and estimates a whole network without running FINN's steps."""

import copy
import tempfile
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path

from finn.transformation.fpgadataflow.specialize_layers import SpecializeLayers
from finn.transformation.streamline.round_thresholds import RoundAndClipThresholds
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu.accelerator.files import write_design
from finn_lutmu.accelerator.manifest import read_manifest
from finn_lutmu.accelerator.nodes import exact_nodes
from finn_lutmu.accelerator.one_layer import keep_only
from finn_lutmu.accelerator.targets import set_target
from finn_lutmu.checks.synth import count_design
from finn_lutmu.design.cost import Cost
from finn_lutmu.eda.programs import find_yosys
from finn_lutmu.estimate import folding, into_luts
from finn_lutmu.estimate.constraints import ANY_RATE, Constraints
from finn_lutmu.estimate.designs import Estimate, estimate_partition
from finn_lutmu.finn_compat import OP_DOMAIN, silenced
from finn_lutmu.finn_compat.shortcuts import qonnx_shortcuts
from finn_lutmu.graph.layers import display_name, matrix_layers, unit_nodes, write_notes
from finn_lutmu.graph.rewriter import set_attributes
from finn_lutmu.util.errors import LutmuError
from finn_lutmu.util.progress import say, warn

_Pins = Callable[[ModelWrapper], ModelWrapper]


def fold_design(
    model: ModelWrapper,
    constraints: Constraints,
    as_finn: bool = False,
    pinned: _Pins = lambda model: model,
) -> ModelWrapper:
    """Choose every folding and datapath of a specialised partition, which may be changed.

    To keep a latency, all of it is folded for a higher frame rate, as far as there is one.

    Args:
        model: the partition.
        constraints: what to keep.
        as_finn: whether FINN has folded its own nodes, and its design is to stay so.
        pinned: applies what the user has chosen, over the automatic folding.
    """
    if (most := constraints.max_latency) is None:
        return _fold_for_rate(model, constraints, as_finn, pinned)
    tried: list[Estimate] = []
    while len(tried) < 2 or tried[-1].total.cycles < tried[-2].total.cycles:
        folded = _fold_for_rate(copy.deepcopy(model), constraints, as_finn, pinned)
        tried.append(estimate_partition(folded, constraints))
        if (total := tried[-1].total).latency <= most:
            break
        # Pipelines do not shorten with the frame, so this is never more than is needed.
        constraints = replace(constraints, cycles=max(1, total.cycles * most // total.latency))
    return min(tried, key=lambda estimate: estimate.total.latency).dataflow


def _fold_for_rate(
    model: ModelWrapper, constraints: Constraints, as_finn: bool, pinned: _Pins
) -> ModelWrapper:
    cycles, width, relax = constraints.cycles, constraints.weight_width, constraints.relax
    style = constraints.style if constraints.backend == "rtl" else None
    set_target(model, constraints.target)
    for node in exact_nodes(model):
        write_notes(node, whole_design=int(bool(style)))
    if not as_finn:
        model = pinned(folding.fold_nodes(model, cycles, width, relax, style))
        return into_luts.within_limits(model, constraints)
    if style and cycles != ANY_RATE:
        finns = copy.deepcopy(model)
        model = folding.fold_nodes(model, cycles, width, relax, style)
        folding.keep_mvau_folding(model, finns, width)
    folding.fold_units(model := pinned(model), cycles, relax)
    return into_luts.within_limits(model, constraints)


def _partition(network: ModelWrapper, constraints: Constraints) -> ModelWrapper:
    """What FINN's steps make of a network up to folding, with one copy in place of dozens."""
    model = copy.deepcopy(network)
    keep_only(model, [node for node in model.graph.node if node.domain.startswith(OP_DOMAIN)])
    for node in matrix_layers(model):
        write_notes(node, layer=display_name(node))
    for node in unit_nodes(model):
        set_attributes(node, preferred_impl_style=constraints.backend)
    for node in model.graph.node:
        op = getCustomOp(node)
        op.infer_node_datatype(model)
        for narrow in ("minimize_weight_bit_width", "minimize_accumulator_width"):
            if hasattr(op, narrow):
                getattr(op, narrow)(model)
        op.infer_node_datatype(model)
    for step in (RoundAndClipThresholds(), SpecializeLayers(constraints.part)):
        model, _ = step.apply(model)
    return model


def estimate_network(network: ModelWrapper, constraints: Constraints) -> Estimate:
    """The design that a build makes of an integer network that is past the exact passes.

    Layers have the names of the network. A user's folding and specialisation files play no part.
    """
    with silenced(), qonnx_shortcuts():
        dataflow = fold_design(_partition(network, constraints), constraints)
        return estimate_partition(dataflow, constraints)


def count_near_budget(
    estimate: Estimate, constraints: Constraints, most: int | None
) -> Cost | None:
    """Yosys's cells, which a budget of LUTs is a promise about, unless the estimate settles it.

    Small designs' estimates are the least sure, and a large one takes minutes to count.
    """
    luts = estimate.total.lut
    if not (most and estimate.design and -0.3 * most < luts - most < min(0.6 * most, 5000)):
        return None
    try:
        find_yosys()
    except LutmuError:
        warn("there is no Yosys, so the budget holds for the estimate alone.")
        return None
    say(f"The estimate of {luts:,} LUT is near the budget: counting the design in Yosys.")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / "accelerator"
        write_design(estimate.design, folder, constraints.part, constraints.clock_ns)
        manifest = read_manifest(folder)
        assert manifest is not None
        cells = count_design(folder, manifest)
    return Cost.of(asdict(estimate.total) | cells)
