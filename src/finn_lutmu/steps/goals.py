"""Joins goal training to a build: it prices each stage's network as the build would make it."""

import copy
import itertools
import json
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.accelerator.files import write_design
from finn_lutmu.accelerator.manifest import read_manifest
from finn_lutmu.accelerator.stage import NoHardware
from finn_lutmu.checks.synth import count_design
from finn_lutmu.config import LutmuConfig
from finn_lutmu.data.samples import Dataset
from finn_lutmu.eda.programs import find_yosys
from finn_lutmu.fitting.plan import Plan, note_layers
from finn_lutmu.goals import record
from finn_lutmu.goals.goal import Goal, Usage
from finn_lutmu.goals.search import GoalSearch
from finn_lutmu.goals.start import Start
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.layers import (
    ENCODER_SUFFIX,
    GOAL_RECORD,
    TRAINING_RECORD,
    display_name,
    lookup_nodes,
    matrix_layers,
)
from finn_lutmu.report.summary import describe_layers
from finn_lutmu.steps import sources
from finn_lutmu.steps.context import folder_of
from finn_lutmu.steps.estimates import NetworkEstimate, estimate_network
from finn_lutmu.tasks.held_out import record_split
from finn_lutmu.training.precision import training_on
from finn_lutmu.transformations.exact_passes import apply_exact_passes
from finn_lutmu.util.errors import LutmuError
from finn_lutmu.util.progress import quiet, say, warn


def _is_near(estimate: int, budget: int) -> bool:
    """Whether Yosys's count of LUTs may fall on the budget's other side. Small designs' estimates
    are the least sure, and a large one takes minutes to count.
    """
    return -0.3 * budget < estimate - budget < min(0.6 * budget, 5000)


@dataclass
class GoalBuild:
    exact: ModelWrapper
    data: Dataset
    config: LutmuConfig
    cfg: Any

    def __post_init__(self) -> None:
        if not self.cfg.target_fps:
            raise LutmuError("a goal needs a frame rate. Set target_fps in FINN's build config.")
        if self.config.max_accuracy_drop is not None and not self.data.held_out:
            raise LutmuError(
                f"max_accuracy_drop needs validation samples that the network was not trained on, "
                f"and {self.data.name} is not known to have any. Give the data that it was trained "
                "with, or a budget in place of max_accuracy_drop."
            )
        self.goal = Goal.of(self.config, max(1, self.cfg._resolve_cycles_per_frame()))

    def _estimate(self, network: ModelWrapper) -> NetworkEstimate:
        try:
            return estimate_network(network, self.cfg, config=self.config)
        except NoHardware as reason:
            raise LutmuError(
                f"a goal is about the whole design in RTL, and {reason}. Change that layer, or "
                "build with no goal."
            ) from None

    @cached_property
    def _exact_estimate(self) -> NetworkEstimate:
        return self._estimate(self.exact)

    def _choose_start(self, halvings: int) -> Start:
        layers, names = self._exact_estimate.layers, map(display_name, matrix_layers(self.exact))
        areas = {name: Usage(*layers[name][:3]).area for name in names if name in layers}
        return Start.choose(self.exact, self.config, self.goal, areas, halvings)

    @cached_property
    def _start(self) -> Start:
        return self._choose_start(0)

    @property
    def plan(self) -> Plan:
        return self._start.plan

    def start(self) -> ModelWrapper:
        """The dense network that training starts from."""
        return self._start.fit(self.exact, self.data)

    def _finer_starts(self) -> Iterator[ModelWrapper]:
        starts = itertools.chain([self._start], map(self._choose_start, itertools.count(1)))
        for coarser, finer in itertools.pairwise(starts):
            if finer.config == coarser.config:
                return
            names = ", ".join(layer.name for layer in finer.plan.replaced)
            say(f"That loses too much: starting again with shorter codebooks, in {names}.")
            note_layers(noted := copy.deepcopy(self.exact), finer.plan)
            fit = partial(finer.fit, noted, self.data)
            yield sources.fit_once(self.exact, self.data, finer.config, folder_of(self.cfg), fit)

    def check_rate(self, network: ModelWrapper) -> None:
        """Smaller tables are no faster, so a frame rate out of reach is known before training."""
        with quiet():
            estimate = self._estimate(apply_exact_passes(network, self.config))
        if estimate.cycles > self.goal.cycles:
            most = int(1e9 / self.cfg.synth_clk_period_ns / estimate.cycles)
            first = network.get_tensor_datatype(BatchGraph(network).input)
            hint = "" if first.is_integer() else " Where the input is the limit, give --input-type."
            raise LutmuError(
                f"node {estimate.slowest} takes at least {estimate.cycles:,} cycles a frame, and "
                f"{self.cfg.target_fps:,} frames/s leave {self.goal.cycles:,}. Ask for at most "
                f"{most:,} frames/s, or raise the clock rate.{hint}"
            )

    def _usage(self, network: ModelWrapper, estimate: NetworkEstimate) -> Usage:
        part = self.cfg._resolve_fpga_part()
        layers = describe_layers(network, estimate.dataflow, estimate.dataflow, part)
        units = {display_name(node) for node in lookup_nodes(network)}
        in_units = [
            cells
            for name, cells in estimate.layers.items()
            if name.removesuffix(ENCODER_SUFFIX) in units
        ]
        return Usage(
            *(estimate.luts, estimate.bram18, estimate.dsp),
            parameter_bits=sum(layer.get("parameter_bits", 0) for layer in layers),
            cycles=estimate.cycles,
            lut_outside_units=estimate.luts - sum(cells.luts for cells in in_units),
            bram18_outside_units=estimate.bram18 - sum(cells.bram18 for cells in in_units),
        )

    def measure(self, network: ModelWrapper) -> Usage:
        """A budget is a promise about what Yosys counts, so a design near it is synthesised."""
        with quiet():
            network = apply_exact_passes(network, self.config)
            estimate = self._estimate(network)
        usage = self._usage(network, estimate)
        if not (_is_near(usage.lut, self.goal.budget.get("lut", 0)) and self._has_yosys):
            return usage
        say(f"The estimate of {usage.lut:,} LUT is near the budget: counting the design in Yosys.")
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch) / "accelerator"
            part, clock_ns = self.cfg._resolve_fpga_part(), self.cfg.synth_clk_period_ns
            write_design(estimate.design, folder, part, clock_ns)
            manifest = read_manifest(folder)
            assert manifest is not None
            cells = count_design(folder, manifest)
        return usage._replace(
            source="Yosys", **{key: cells[key] for key in ("lut", "bram18", "dsp")}
        )

    @cached_property
    def _has_yosys(self) -> bool:
        try:
            find_yosys()
        except LutmuError:
            warn("there is no Yosys, so the budget holds for the estimate alone.")
            return False
        return True

    def train(self, start: ModelWrapper, reference: BatchGraph, resumed: bool) -> ModelWrapper:
        """The design that meets the goal, or the nearest. Its metadata says which.

        A `resumed` start is trained already, so it is the only one. What its options state of bits
        and depths was its own start, and no wish of the user's.
        """
        search = GoalSearch(
            *(self.exact, reference, self.data, self.config, self.goal, self.measure),
            held=not resumed,
            finer_starts=iter(()) if resumed else self._finer_starts(),
        )
        with training_on(self.config.device):
            pick = search.run(start)
        found = record.goal_record(search, pick, self._usage(self.exact, self._exact_estimate))
        trained = record.training_record(search, pick)
        pick.model.set_metadata_prop(GOAL_RECORD, json.dumps(found))
        pick.model.set_metadata_prop(TRAINING_RECORD, json.dumps(trained))
        record_split(pick.model, self.data)
        if not found["met"]:
            warn(f"no design met the goal. The nearest {' and '.join(found['misses'])}.")
        return pick.model
