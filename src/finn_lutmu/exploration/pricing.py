"""Predicts what a choice of settings would use, fast enough to be asked millions of times."""

import math
from dataclasses import dataclass, replace
from functools import cache, reduce
from typing import Any

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.config import LutmuConfig
from finn_lutmu.exploration.bench import usage_of
from finn_lutmu.exploration.goal import RESOURCE_NAMES, Usage
from finn_lutmu.exploration.sensitivity import Sensitivity
from finn_lutmu.exploration.settings import Choice, Setting
from finn_lutmu.fitting.split_dims import planned_streams
from finn_lutmu.graph.layers import display_name, find_layer
from finn_lutmu.unit.resources import estimate_resources
from finn_lutmu.unit.shape import UnitShape, divisors, encoded_early

_NEVER = 2**40  # cycles, for a unit whose streams are too wide under any folding
_GRANULE = 4  # reshaping rounds a shared stream's width up to about this


@dataclass(frozen=True)
class Layer:
    """A matrix layer as the search sees it."""

    exact: Usage  # as an MVAU with all its outputs
    outputs: int
    channels: int  # of the stream that it writes
    readers: tuple[str, ...]  # of that stream; none if it cannot be pruned whatever they are
    sensitivity: Sensitivity | None  # None if the layer must stay exact


def unit_usage(shape: UnitShape) -> Usage:
    used = estimate_resources(shape)
    return Usage(used.luts, used.bram18, 0, 0, shape.table_size_bits, shape.cycles)


def _fold_quickly(shape: UnitShape, cycles: int) -> UnitShape:
    """`cheapest_folding`, but only among the foldings that just meet the target."""
    passes, foldings = divisors(shape.outputs), []
    for steps in divisors(shape.codebooks):
        most = max((e for e in passes if shape.vectors * steps * e <= cycles), default=1)
        foldings.append(replace(shape, S=steps, E=most))
    foldings.append(replace(shape, S=shape.codebooks, E=shape.outputs))
    possible = [folding for folding in foldings if not folding.folding_problem()] or foldings[-1:]
    return min(possible, key=lambda f: (max(f.cycles, cycles), estimate_resources(f).cost))


def resized(shape: UnitShape, codebooks: int, setting: Setting, outputs: int) -> UnitShape:
    """The same layer with another setting and another number of outputs."""
    sum_bits = (codebooks * (2**setting.table_bits - 1)).bit_length()
    return replace(
        shape,
        outputs=outputs,
        codebooks=codebooks,
        depth=setting.tree_depth,
        table_bits=setting.table_bits,
        input_groups=codebooks if shape.inputs % codebooks == 0 else shape.positions,
        accumulator_bits=sum_bits,
        output_bits=shape.output_bits if shape.threshold_steps else sum_bits,
    )


def with_pruned_input(shape: UnitShape) -> UnitShape:
    return replace(shape, inputs=shape.codebooks * shape.depth, input_groups=shape.codebooks)


@dataclass(eq=False)
class Pricing:
    layers: dict[str, Layer]
    rest: Usage  # the nodes that are no matrix layer
    cycles: int
    tied: bool  # readers of one stream that are cut alike read the same channels
    encode_early: bool = False

    def __post_init__(self) -> None:
        self._usage, self._kept = cache(self._fold), cache(self._count_kept)

    def writers_for(self, name: str) -> list[str]:
        """The layers whose pruning depends on this one's setting."""
        return [other for other, layer in self.layers.items() if name in layer.readers]

    def outputs_kept(self, name: str, choice: Choice) -> int:
        return self._kept(name, tuple(map(choice.get, self.layers[name].readers)))

    def of_layer(self, name: str, choice: Choice, ram_style: str) -> Usage:
        return self._usage(name, choice.get(name), self.outputs_kept(name, choice), ram_style)

    def of_design(self, choice: Choice, ram_style: str) -> Usage:
        parts = (self.of_layer(name, choice, ram_style) for name in self.layers)
        return reduce(Usage.plus, parts, self.rest)

    def _count_kept(self, name: str, settings: tuple[Setting | None, ...]) -> int:
        layer, reads = self.layers[name], {}
        for reader, setting in zip(layer.readers, settings, strict=True):
            sensitivity = self.layers[reader].sensitivity
            if setting is None or sensitivity is None:
                return layer.outputs
            reads[setting[:2] if self.tied else reader] = sensitivity.fits[setting].split_dims
        dims = [dim % layer.channels for read in reads.values() for dim in read]
        regular = len(reads) == 1 and len(dims) <= layer.channels
        kept = len(dims) if regular else _GRANULE * math.ceil(len(set(dims)) / _GRANULE)
        return min(layer.outputs // layer.channels * kept, layer.outputs) or layer.outputs

    def _fold(self, name: str, setting: Setting | None, outputs: int, ram_style: str) -> Usage:
        layer = self.layers[name]
        if setting is None or layer.sensitivity is None:
            share = outputs / layer.outputs
            pruned = Usage(*(amount * share for amount in layer.exact))
            return pruned._replace(cycles=layer.exact.cycles)
        codebooks = layer.sensitivity.fits[setting].codebooks
        shape = resized(layer.sensitivity.shape, codebooks, setting, outputs)
        if self.writers_for(name):
            shape = with_pruned_input(shape)
        if shape.ram_style == "auto":  # any other is the user's choice
            shape = replace(shape, ram_style=ram_style)
        parts = encoded_early(shape) if self.encode_early and shape.positions > 1 else (shape,)
        folded = [_fold_quickly(part, self.cycles) for part in parts]
        usage = reduce(Usage.plus, map(unit_usage, folded))
        buildable = not any(part.folding_problem() for part in folded)
        return usage if buildable else usage._replace(cycles=_NEVER)


def pricing_for(
    exact: ModelWrapper,
    config: LutmuConfig,
    baseline: dict[str, Any],
    surveyed: dict[str, Sensitivity],
    cycles: int,
) -> Pricing:
    """`baseline` is the estimate of the exact network."""
    streams = planned_streams(exact, surveyed, config)
    layers = {}
    for entry in (entry for entry in baseline["layers"] if entry["node"]):
        stream = streams[find_layer(exact, entry["name"]).output[0]]
        readers = [display_name(reader.node) for reader in stream.readers]
        layers[entry["name"]] = Layer(
            exact=usage_of({**entry["resources"], "cycles": entry["cycles"]}, [entry]),
            outputs=entry["outputs"],
            channels=stream.channels,
            readers=tuple(
                readers if config.prune and not (stream.blockers or stream.joins) else ()
            ),
            sensitivity=surveyed.get(entry["name"]),
        )
    rest = (
        baseline["design"][key] - sum(getattr(layer.exact, key) for layer in layers.values())
        for key in RESOURCE_NAMES
    )
    return Pricing(layers, Usage(*rest), cycles, config.tie_split_dims, config.encode_early)
