"""The costs of layers over their sizes and foldings. They need no training."""

import copy
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp
from qonnx.transformation.infer_datatypes import InferDataTypes

from finn_lutmu.accelerator.one_layer import layer_alone
from finn_lutmu.build import Target
from finn_lutmu.checks.activity import layer_activity
from finn_lutmu.design.cost import Cost
from finn_lutmu.estimate.constraints import Constraints
from finn_lutmu.estimate.designs import whole_estimate
from finn_lutmu.estimate.folding import forget_own_folding
from finn_lutmu.estimate.lookup_layers import cheapest_folding
from finn_lutmu.estimate.network import estimate_network
from finn_lutmu.exploration.plots import Row
from finn_lutmu.exploration.results import pareto
from finn_lutmu.exploration.studies import Study, counts
from finn_lutmu.fitting.narrow import can_narrow
from finn_lutmu.fitting.plan import note_layers, plan_layers
from finn_lutmu.fitting.replace import replace_unfitted
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.channels import find_streams, keep_channels
from finn_lutmu.graph.layers import find_layer, lookup_nodes, matrix_layers
from finn_lutmu.transformations import PruneUnreadChannels
from finn_lutmu.unit.resources import unit_cost
from finn_lutmu.unit.shape import UnitShape, divisors

__all__ = ["foldings", "problem_sizes", "sizes", "switching"]

_FRAMES = 8  # in which switching is counted
_FIXED_CODEBOOKS = 8
_FOUR_BIT_LAYER = UnitShape(
    inputs=64,
    outputs=64,
    codebooks=8,
    depth=4,
    positions=1,
    input_groups=8,
    vectors=1,
    input_bits=4,
    table_bits=4,
    accumulator_bits=7,
    output_bits=4,
    threshold_steps=15,
    ram_style="distributed",  # so that LUTs are the whole cost
)


def _table_costs(model: ModelWrapper, names: list[str], target: Target) -> Row:
    nodes, cycles = [find_layer(model, n) for n in names], int(target.clock_mhz * 1e6 / target.fps)
    # Fitted trees have a split value for each node, which unfitted ones lack.
    shapes = (replace(getCustomOp(node).unit_shape(), by_level=False) for node in nodes)
    used = sum((unit_cost(cheapest_folding(shape, cycles)) for shape in shapes), Cost())
    return {**counts(nodes), "lut": used.lut, "bram18": used.bram18}


def sizes(study: Study, layer: str | None = None, **options: Any) -> list[Row]:
    """The workload, parameters and estimated cells that follow from the tables' shapes.

    Nothing is fitted: each tree is taken to read another input at each level.

    Args:
        study: From `studies.train` or `studies.shipped`.
        layer: The one layer to count, or None for all that are replaced.
        options: On top of the study's.

    Returns:
        A row for each `variant`: "exact", "unpruned" and "pruned". All have `operations` a frame
        and `parameter_bits`, and the last two `lut` and `bram18` at the study's frame rate.
    """
    model, config = copy.deepcopy(study.exact), study.options(**options)
    note_layers(model, plan := plan_layers(model, config))
    names = [layer] if layer else [each.name for each in plan.replaced]
    exact = counts(find_layer(model, name) for name in names)
    for each in plan.replaced:
        replace_unfitted(model, each)
    model = model.transform(InferDataTypes(), make_deepcopy=False)
    unpruned = _table_costs(model, names, study.target)
    for stream in filter(can_narrow, dict.fromkeys(find_streams(model).values())):
        if config.narrow_exact_layers is True:  # exact readers are not counted, so need no refit
            keep_channels(model, stream, stream.channels_read().kept)
    pruned = _table_costs(model.transform(PruneUnreadChannels()), names, study.target)
    variants = {"exact": exact, "unpruned": unpruned, "pruned": pruned}
    return [{"variant": variant, **costs} for variant, costs in variants.items()]


def _layer(inputs: int, codebooks: int, outputs: int) -> UnitShape:
    largest_sum = codebooks * (2**_FOUR_BIT_LAYER.table_bits - 1)
    return replace(
        _FOUR_BIT_LAYER,
        inputs=inputs,
        outputs=outputs,
        codebooks=codebooks,
        input_groups=codebooks,
        accumulator_bits=largest_sum.bit_length(),
    )


def problem_sizes(sizes: Iterable[int], cycles: int) -> list[Row]:
    """The estimated LUTs of a square 4-bit layer, pruned and not.

    The layer and its reader each have either a `d_sub` of 8, or 8 codebooks.

    Args:
        sizes: Numbers of inputs and outputs, each a multiple of 8.
        cycles: The most cycles for one vector.

    Returns:
        Rows with the keys `size`, `cut`, `variant` and `lut`.
    """
    cuts = {
        "d_sub = 8 in both": (False, False),
        "d_sub = 8, then C = 8": (False, True),
        "C = 8 in both": (True, True),
    }
    rows = []
    for size, (cut, fixed) in product(sizes, cuts.items()):
        own, readers = (_FIXED_CODEBOOKS if is_fixed else size // 8 for is_fixed in fixed)
        depth = _FOUR_BIT_LAYER.depth
        shapes = {
            "unpruned": _layer(size, own, size),
            "pruned": _layer(own * depth, own, min(size, readers * depth)),
        }
        for variant, shape in shapes.items():
            lut = unit_cost(cheapest_folding(shape, cycles)).lut
            rows.append({"size": size, "cut": cut, "variant": variant, "lut": lut})
    return rows


def _alone(study: Study, network: ModelWrapper, layer: str) -> ModelWrapper:
    """The layer as a whole design in RTL would have it, with its window."""
    target, datapath = study.target, study.config.datapath
    constraints = Constraints(target.part, 1000 / target.clock_mhz, datapath=datapath)
    return estimate_network(layer_alone(network, layer), constraints).dataflow


def _fold(alone: ModelWrapper, folding: tuple[int, int]) -> Any:
    """Set (S, E) or (PE, SIMD), and return the op."""
    (node,) = matrix_layers(alone)
    forget_own_folding(node)
    op, keys = getCustomOp(node), ("S", "E") if lookup_nodes(alone) else ("PE", "SIMD")
    for key, value in zip(keys, folding, strict=True):
        op.set_nodeattr(key, value)
    return op


def _folding_rows(unit: str, alone: ModelWrapper) -> list[Row]:
    op, is_table, rows = _fold(alone, (1, 1)), bool(lookup_nodes(alone)), []
    vectors = math.prod(op.get_nodeattr("numInputVectors"))
    totals = map(op.get_nodeattr, ("codebooks", "MH") if is_table else ("MH", "MW"))
    for first, second in product(*map(divisors, totals)):
        _fold(alone, (first, second))
        if not (is_table and op.unit_shape().folding_problem()):
            ii, used = op.get_exp_cycles() // vectors, whole_estimate(alone).total
            rows.append({"unit": unit, "folding": (first, second), "ii": ii, "area": used.area})
    front = pareto(rows, lambda row: (row["ii"], row["area"]))
    return [{**row, "on_front": row in front} for row in rows]


def foldings(
    study: Study, layer: str, networks: Mapping[str, ModelWrapper] | None = None
) -> list[Row]:
    """One layer under every folding that can be built in RTL, by one cost model.

    Args:
        study: From `studies.train` or `studies.shipped`.
        layer: A layer that the study replaces, such as "MVAU_1".
        networks: By a name for the layer in each. By default a pruned LUT-MU, and the MVAU.

    Returns:
        Rows with the keys `unit`, `folding`, `ii`, `area` and `on_front`. All are estimates.
    """
    networks = networks or {
        "LUT-MU (S, E)": study.network(epochs=0),
        "MVAU (PE, SIMD)": study.exact,
    }
    alone = {unit: _alone(study, network, layer) for unit, network in networks.items()}
    return [row for unit, model in alone.items() for row in _folding_rows(unit, model)]


def switching(
    study: Study, layer: str, networks: Mapping[str, ModelWrapper], rows: Iterable[Row]
) -> list[Row]:
    """Synthesise some foldings with Yosys, and run test samples through their netlists.

    Args:
        study, layer, networks: As for `foldings`.
        rows: Some of its rows.

    Returns:
        The rows, with the `toggles` of LUTs and flip-flops and the `bram_reads` of a frame.
    """
    samples, counted = study.data.test.shuffled()[:_FRAMES].inputs(), []
    for row in rows:
        network = networks[row["unit"]]
        x = BatchGraph(network)(samples, layer_alone(network, layer).graph.input[0].name)
        _fold(alone := _alone(study, network, layer), row["folding"])
        frame = layer_activity(alone, x, study.target.part, study.target.clock_mhz)["per_frame"]
        toggles = frame["lut_toggles"] + frame["ff_toggles"]
        counted.append({**row, "toggles": toggles, "bram_reads": frame["bram_reads"]})
    return counted
