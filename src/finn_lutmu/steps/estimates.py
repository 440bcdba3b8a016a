"""Estimates the design that a build makes: the whole design in RTL, or else FINN's own."""

import tempfile
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.accelerator.assemble import assemble
from finn_lutmu.accelerator.cost import estimate_design
from finn_lutmu.accelerator.design import Design
from finn_lutmu.accelerator.files import write_design
from finn_lutmu.accelerator.manifest import read_manifest
from finn_lutmu.accelerator.stage import NoHardware
from finn_lutmu.checks.synth import count_design
from finn_lutmu.config import LutmuConfig
from finn_lutmu.eda.programs import find_yosys
from finn_lutmu.graph.layers import display_name
from finn_lutmu.graph.performance import cycles_by_node, hardware_ops, resources_of
from finn_lutmu.report.summary import describe_design
from finn_lutmu.steps import trial_build
from finn_lutmu.util.errors import LutmuError
from finn_lutmu.util.progress import say, warn

_RESOURCES = ("luts", "bram18", "dsp")
_CELLS = ("lut", "bram18", "dsp")  # the same, as reports name them


class NodeEstimate(NamedTuple):
    """One node of the graph, with the FIFOs, converters and windows that the design adds for it."""

    luts: int
    bram18: int
    dsp: int
    cycles: int  # for a frame


@dataclass(frozen=True)
class NetworkEstimate:
    luts: int
    bram18: int
    dsp: int
    cycles: int  # for a frame
    slowest: str  # a key of `layers`
    layers: dict[str, NodeEstimate]  # every node of the design, by its `display_name`
    design: Design | None  # the whole design in RTL, unless the estimates are FINN's
    dataflow: ModelWrapper  # the folded partition that the design was assembled from
    carry4: int = 0

    @property
    def cells(self) -> dict[str, int]:
        return dict(zip(_CELLS, (self.luts, self.bram18, self.dsp), strict=True))


def estimate_partition(dataflow: ModelWrapper) -> NetworkEstimate:
    """The same for a partition that is specialised and folded already."""
    cycles = cycles_by_node(dataflow)
    design = assemble(dataflow)
    cost, by_node = estimate_design(design), defaultdict(list)
    for stage in (stage for stage in design.stages if stage.name in cost.stages):
        by_node[stage.node].append(cost.stages[stage.name])
    layers = {
        display_name(node): NodeEstimate(
            cycles=cycles[node.name],
            **{key: sum(getattr(part, key) for part in by_node[node.name]) for key in _RESOURCES},
        )
        for node in dataflow.graph.node
        if node.name not in design.left_to_host
    }
    slowest, total = max(layers, key=lambda name: layers[name].cycles), cost.total
    return NetworkEstimate(
        total.luts,
        total.bram18,
        total.dsp,
        layers[slowest].cycles,
        slowest,
        layers,
        design,
        dataflow,
        total.carry4,
    )


def estimate_as_built(network: ModelWrapper, cfg: Any, config: LutmuConfig) -> NetworkEstimate:
    """The design that this build makes of a network, by the method that its summary uses."""
    dataflow = trial_build.as_built(network, cfg, config)
    if config.backend == "rtl":
        with suppress(NoHardware):
            return estimate_partition(dataflow)
    part, cycles = cfg._resolve_fpga_part(), cycles_by_node(dataflow)
    layers = {}
    for name, op in hardware_ops(dataflow).items():
        lut, bram18, dsp = map(resources_of(op, part).__getitem__, _CELLS)
        layers[display_name(op.onnx_node)] = NodeEstimate(lut, bram18, dsp, cycles[name])
    total = describe_design(dataflow, part, cfg.synth_clk_period_ns)
    lut, bram18, dsp = map(total.__getitem__, _CELLS)
    slowest = max(layers, key=lambda name: layers[name].cycles)
    return NetworkEstimate(lut, bram18, dsp, total["cycles"], slowest, layers, None, dataflow)


def count_near_budget(estimate: NetworkEstimate, cfg: Any, max_lut: int | None) -> dict[str, int]:
    """Yosys's cells, which a budget is a promise about, or nothing if the estimate settles it.

    Small designs' estimates are the least sure, and a large one takes minutes to count.
    """
    if not (max_lut and estimate.design):
        return {}
    if not -0.3 * max_lut < estimate.luts - max_lut < min(0.6 * max_lut, 5000):
        return {}
    try:
        find_yosys()
    except LutmuError:
        warn("there is no Yosys, so the budget holds for the estimate alone.")
        return {}
    say(f"The estimate of {estimate.luts:,} LUT is near the budget: counting the design in Yosys.")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / "accelerator"
        write_design(estimate.design, folder, cfg._resolve_fpga_part(), cfg.synth_clk_period_ns)
        manifest = read_manifest(folder)
        assert manifest is not None
        cells = count_design(folder, manifest)
    return {key: cells[key] for key in _CELLS}
