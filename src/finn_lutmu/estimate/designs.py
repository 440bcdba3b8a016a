"""What a folded partition takes: as the whole design in RTL, or else by FINN's estimates."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.accelerator.assemble import assemble
from finn_lutmu.accelerator.design import Design
from finn_lutmu.accelerator.plumbing import Buffer
from finn_lutmu.accelerator.stage import NoHardware
from finn_lutmu.design.cost import Cost
from finn_lutmu.estimate.constraints import Constraints
from finn_lutmu.graph.layers import display_name, matrix_layers
from finn_lutmu.graph.performance import cycles_by_node, hardware_ops, resources_of, work_of
from finn_lutmu.unit.resources import cost_of, counter_luts, least_slices

_INSERTED = ("StreamingFIFO", "StreamingDataWidthConverter")
_OF_FINNS = ("cycles", "lut", "bram18", "uram", "dsp")
_OF_THE_WHOLE = ("cycles", "latency", "lut", "ff", "bram18", "dsp", "carry4")


@dataclass(frozen=True)
class Estimate:
    total: Cost
    nodes: dict[str, Cost]  # each with the FIFOs, converters and windows that the design adds
    dataflow: ModelWrapper  # the folded partition
    design: Design | None = None  # unless the figures are FINN's, which have no latency or FFs

    @property
    def layers(self) -> dict[str, Cost]:
        """The nodes by the names that options and reports use."""
        nodes = (node for node in self.dataflow.graph.node if node.name in self.nodes)
        return {display_name(node): self.nodes[node.name] for node in nodes}

    @property
    def slowest(self) -> str:
        return max(self.layers.items(), key=lambda item: item[1].cycles)[0]

    def described(self, constraints: Constraints) -> dict[str, Any]:
        """As lutmu.json has it."""
        keys, total = (_OF_THE_WHOLE if self.design else _OF_FINNS), self.total

        def figures(cost: Cost) -> dict[str, int]:
            return {key: getattr(cost, key) for key in keys}

        rate = math.floor(1e9 / constraints.clock_ns / total.cycles)
        entry = {"source": "estimate", "frames_per_second": rate, **figures(total)}
        if not self.design:  # its nodes have the names that FINN's own reports give them
            return entry | {"bottleneck": max(self.nodes, key=lambda name: self.nodes[name].cycles)}
        layers = {name: figures(cost) for name, cost in self.layers.items()}
        slices = least_slices(total, constraints.part)
        return entry | {"bottleneck": self.slowest, "slices": slices, "layers": layers}


def _without_cells(dataflow: ModelWrapper) -> dict[str, Cost]:
    """Each node's cycles and parameters."""
    ops, layers = hardware_ops(dataflow), {node.name for node in matrix_layers(dataflow)}
    bits = {name: work_of(op)["parameter_bits"] for name, op in ops.items() if name in layers}
    return {
        name: Cost(cycles=cycles, parameter_bits=bits.get(name, 0))
        for name, cycles in cycles_by_node(dataflow).items()
    }


def whole_estimate(dataflow: ModelWrapper, sized: bool = True, quick: bool = False) -> Estimate:
    """What `lutmu synth` would count. Unless they are `sized`, buffers are left out.

    Raises:
        NoHardware: if a node has no RTL.
    """
    design, nodes = assemble(dataflow, sized, quick), _without_cells(dataflow)
    for stage in design.stages:
        if sized or not isinstance(stage, Buffer):
            nodes[stage.node] += cost_of(stage.parts())
    for name, delay in design.delays.items():
        nodes[name] += Cost(latency=delay)
    for name in design.left_to_host:
        nodes.pop(name, None)
    # Each output has a counter for TLAST, which is no stage.
    markers = Cost(sum(counter_luts(stream.words) for stream in design.outputs.values()))
    total = replace(sum(nodes.values(), markers), latency=design.latency)
    return Estimate(total, nodes, dataflow, design)


def finn_estimate(dataflow: ModelWrapper, part: str) -> Estimate:
    """FINN inserts FIFOs and converters only on its way to Vivado, so they never count."""
    nodes = _without_cells(dataflow)
    for name, op in hardware_ops(dataflow).items():
        if not name.startswith(_INSERTED):
            nodes[name] += Cost(**resources_of(op, part))
    return Estimate(sum(nodes.values(), Cost()), nodes, dataflow)


def estimate_partition(
    dataflow: ModelWrapper, constraints: Constraints, sized: bool = True
) -> Estimate:
    """By the method that the build's summary uses."""
    if constraints.backend == "rtl":
        with suppress(NoHardware):
            quick = constraints.quick and constraints.max_latency is None
            return whole_estimate(dataflow, sized, quick)
    return finn_estimate(dataflow, constraints.part)
