"""The layers that a goal replaces, and the dense network that its training starts from."""

import math
from dataclasses import dataclass, replace

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.config import LayerConfig, LutmuConfig, filled_in, options_of_layer, overlay
from finn_lutmu.data.samples import Dataset
from finn_lutmu.fitting.network import fit_layers
from finn_lutmu.fitting.perceptron import FREE_DEPTH, fit_perceptron, is_perceptron
from finn_lutmu.fitting.plan import LayerPlan, Plan, plan_layers
from finn_lutmu.goals.goal import Goal
from finn_lutmu.graph.layers import display_name, find_layer, matrix_layers
from finn_lutmu.graph.ops.matrix import ExactLayer
from finn_lutmu.unit.folding import cheapest_folding
from finn_lutmu.unit.resources import estimate_resources
from finn_lutmu.unit.shape import UnitShape

_MOST_OF_A_BUDGET, _MOST_OF_A_DESIGN = 0.4, 0.5  # that an exact first or last layer may take
# A table with short codebooks keeps about so many bits, and must then take no more than this share
# of its exact layer's area to be worth what it loses.
_LIKELY_BITS, _MOST_OF_A_LAYER = 3, 0.75
_MOST_TABLE_ROWS = 10_000  # beyond which a start that reads every channel is slow to fit
_COARSE = LutmuConfig(codebook_length=2**20, tree_depth=1)  # within every limit on a table's size


def _replaceable(exact: ModelWrapper, config: LutmuConfig) -> Plan:
    everything = filled_in(config, layers="all")
    return plan_layers(exact, overlay(everything, _COARSE))


def _worth_replacing(
    exact: ModelWrapper, names: list[str], goal: Goal, areas: dict[str, int]
) -> list[str]:
    """A convolutional network's first and last layers are small, and lose most as tables. They stay
    exact unless that alone would take much of the design.
    """
    first, *_, last = (display_name(node) for node in matrix_layers(exact) * 2)
    most = _MOST_OF_A_DESIGN * sum(areas.values())
    if "lut" in goal.budget:
        most = min(most, _MOST_OF_A_BUDGET * goal.budget["lut"])
    chosen = [name for name in names if name not in (first, last) or areas.get(name, 0) > most]
    return chosen or [max(names, key=lambda name: areas.get(name, 0))]


def _vectors(layer: ExactLayer) -> int:
    return math.prod(layer.attribute("numInputVectors", [1]))


def _generous(layer: ExactLayer, config: LutmuConfig, goal: Goal, halvings: int) -> LayerConfig:
    """Trees that read every channel, so that training can choose which to keep."""
    name, options = display_name(layer.node), {}
    depth = filled_in(pins := options_of_layer(config, name)).tree_depth
    channels = layer.attribute("MW") // layer.window_positions
    if pins.tree_depth == "auto" and goal.cycles < 2 * _vectors(layer):
        depth = options["tree_depth"] = FREE_DEPTH
    if pins.codebook_length == "auto":
        length = 1 if channels < depth else depth  # a few wide channels each get a tree
        for _ in range(halvings):
            if length * layer.input_type.bitwidth() > depth:  # or a tree sees every bit already
                length = math.ceil(length / 2)
        while (layer.attribute("MW") // length) << depth > _MOST_TABLE_ROWS:
            length *= 2
        options["codebook_length"] = length
    return LayerConfig(**options)


def _sized(
    exact: ModelWrapper, names: list[str], config: LutmuConfig, goal: Goal, halvings: int
) -> LutmuConfig:
    layers = {name: ExactLayer(exact, find_layer(exact, name)) for name in names}
    overrides = {name: _generous(layer, config, goal, halvings) for name, layer in layers.items()}
    sized = overlay(config, LutmuConfig(layers=tuple(names), overrides=overrides))
    return filled_in(sized, tie_split_dims=True)


def _likely_area(layer: ExactLayer, plan: LayerPlan, cycles: int) -> int:
    shape = UnitShape(
        inputs=layer.attribute("MW"),
        outputs=layer.attribute("MH"),
        codebooks=plan.codebooks,
        depth=plan.depth,
        positions=1 if plan.own_values else plan.positions,
        input_groups=plan.positions,
        vectors=_vectors(layer),
        input_bits=layer.input_type.bitwidth(),
        table_bits=_LIKELY_BITS,
        accumulator_bits=plan.codebooks.bit_length() + _LIKELY_BITS,
        output_bits=layer.model.get_tensor_datatype(layer.outputs[0]).bitwidth(),
        threshold_steps=layer.activation.thresholds.shape[1] if layer.activation else 0,
    )
    return estimate_resources(cheapest_folding(shape, cycles)).cost


def _still_smaller(exact: ModelWrapper, plan: Plan, goal: Goal, areas: dict[str, int]) -> list[str]:
    """Short codebooks make large tables, which pay only where they are read often."""
    shares = {
        one.name: _likely_area(ExactLayer(exact, find_layer(exact, one.name)), one, goal.cycles)
        / max(areas.get(one.name, 0), 1)
        for one in plan.replaced
    }
    most = max(_MOST_OF_A_LAYER, min(shares.values()))
    return [name for name, share in shares.items() if share <= most]


@dataclass(frozen=True)
class Start:
    plan: Plan
    config: LutmuConfig
    is_perceptron: bool

    @classmethod
    def choose(
        cls,
        exact: ModelWrapper,
        config: LutmuConfig,
        goal: Goal,
        areas: dict[str, int],
        halvings: int = 0,
    ) -> "Start":
        """`areas` are those of the exact layers. Codebooks are halved in length so many times, as
        far as that helps and the options leave it open.
        """
        possible = _replaceable(exact, config)
        names = [plan.name for plan in possible.replaced]
        perceptron = is_perceptron(
            exact, [replace(p, options=options_of_layer(config, p.name)) for p in possible.replaced]
        )
        if is_open := not perceptron and config.layers == "auto":
            names = _worth_replacing(exact, names, goal, areas)
        sized, reasons = _sized(exact, names, config, goal, halvings), possible.skipped
        if is_open and halvings and config.minimise == "area":
            reasons = dict.fromkeys(names, "a table with short codebooks would not pay") | reasons
            names = _still_smaller(exact, plan_layers(exact, sized), goal, areas)
            sized = _sized(exact, names, config, goal, halvings)
        plan = plan_layers(exact, sized)
        reasons = {name: reasons.get(name, "it is small as it is") for name in plan.skipped}
        return cls(Plan(plan.replaced, reasons), config if perceptron else sized, perceptron)

    def fit(self, exact: ModelWrapper, data: Dataset) -> ModelWrapper:
        """A copy of the exact network with dense, fitted tables."""
        if self.is_perceptron:
            return fit_perceptron(exact, self.plan.replaced, data.train, self.config, data.task)
        return fit_layers(exact, self.plan.replaced, data.train, self.config)
