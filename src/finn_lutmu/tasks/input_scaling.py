"""How stored numbers become a model's inputs, and what its first quantiser makes of them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from finn_lutmu.config import LutmuConfig
from finn_lutmu.data.images import geometry_of
from finn_lutmu.data.samples import Samples
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.layers import matrix_layers
from finn_lutmu.graph.ops.base import Op
from finn_lutmu.graph.ops.elementwise import Thresholding
from finn_lutmu.graph.ops.quantisers import FARTHEST, MultiThreshold, Quantiser, quantiser_parts
from finn_lutmu.util.errors import LutmuError, some_of

ADVICE = (
    "Give the scaling of the model's training with --input-scale, --input-mean and --input-std."
)
_RUN_SAMPLES, _MOST_VALUES = 256, 2**22
_FEWEST_PIXELS = 64


@dataclass(frozen=True)
class Scaling:
    """The model's input is `(stored / divisor - mean) / std`."""

    divisor: float = 1.0
    mean: tuple[float, ...] = (0.0,)  # one, or one for each channel
    std: tuple[float, ...] = (1.0,)

    @classmethod
    def of(cls, record: dict[str, Any]) -> "Scaling":
        return cls(record["divisor"], tuple(record["mean"]), tuple(record["std"]))

    def per_channel(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the deviation, shaped to broadcast against a sample of this shape."""
        return _per_channel(self.mean, shape, "mean"), _per_channel(self.std, shape, "std")

    def applied(self, samples: Samples) -> Samples:
        plain = not any(self.mean) and set(self.std) == {1}
        mean, std = self.per_channel(samples.shape)
        return replace(samples, divisor=self.divisor, normalisation=None if plain else (mean, std))

    def __str__(self) -> str:
        mean, std = (
            some_of([f"{value:.4g}" for value in part], 4) for part in (self.mean, self.std)
        )
        steps = [f"divided by {self.divisor:.6g}"] * (self.divisor != 1)
        steps += [f"minus a mean of {mean}"] * any(self.mean)
        steps += [f"divided by a standard deviation of {std}"] * (set(self.std) != {1})
        return ", ".join(steps) or "as they are"


def _per_channel(values: tuple[float, ...], shape: tuple[int, ...], key: str) -> np.ndarray:
    if len(values) not in (1, shape[0], shape[-1]):
        raise LutmuError(
            f"option 'input_{key}' has {len(values)} values, and the model takes {shape}. Give "
            "one, or one for each channel."
        )
    later_axes = len(shape) - 1 if len(values) == shape[0] else 0
    return np.array(values, np.float32).reshape(-1, *[1] * later_axes)


def first_of(samples: Samples) -> Samples:
    """As many samples as are cheap to hold as floats."""
    return samples[: max(2, _MOST_VALUES // math.prod(samples.shape))]


class StoredValues:
    """What the stored numbers of shuffled samples are like."""

    def __init__(self, samples: Samples, is_table: bool) -> None:
        self._samples, self._is_table = first_of(samples), is_table
        self.x = np.nan_to_num(Scaling().applied(self._samples).inputs())
        self.are_whole = bool((self.x == np.rint(self.x)).all())
        self.are_bits = bool(self.are_whole and self.x.min() >= 0 and self.x.max() <= 1)

    def as_(self, scaling: Scaling) -> Samples:
        """A few of the samples, to run a model on."""
        return scaling.applied(self._samples[:_RUN_SAMPLES])

    @property
    def pixel_limit(self) -> int | None:
        """255 or 65535, if the values are stored as pixels are, and may or may not be scaled."""
        if not self.are_whole or self.are_bits or self.x.min() < 0:
            return None
        stored, shapes = self._samples.x.dtype, (self.x.shape[1:], self._samples.x.shape[1:])
        is_image = self.x[0].size >= _FEWEST_PIXELS and any(map(geometry_of, shapes))
        if not self._is_table and (stored == np.uint8 or (stored == np.uint16 and is_image)):
            return 256**stored.itemsize - 1
        return 255 if is_image and 127 < self.x.max() <= 255 else None

    def as_record(self, scaling: Scaling) -> dict[str, Any]:
        """For `check_values` of the driver. It is rounded, so that it gives no sample away."""
        peaks = np.abs(self.x).reshape(len(self.x), -1).max(axis=1)
        limit = 1 if self.are_bits else self.pixel_limit
        # What goes in unscaled may be counts or measurements, which have no upper end.
        is_bounded = scaling != Scaling() or (len(self.x.shape) > 2 and not self.are_bits)
        return {
            "least": float(f"{peaks.min():.2g}"),
            "most": float(f"{peaks.max():.2g}"),
            "signed": bool(self.x.min() < 0),
            "whole": self.are_whole,
            "limit": limit if is_bounded else None,
        }


class FirstQuantiser:
    """Where the first quantiser of a source model, or of a converted one, tells inputs apart."""

    def __init__(self, graph: BatchGraph, last: Op) -> None:
        self._graph, self._parts = graph, quantiser_parts(last, graph.producer) or [last]
        if isinstance(last, Thresholding | MultiThreshold):
            limits = last.constant(1).astype(np.float64)
            near = np.where(np.abs(limits) < FARTHEST / 2, limits, np.nan)
            ends = np.nanmin(near, axis=1), np.nanmax(near, axis=1)
            self.low, self.high = (float(np.nanmedian(end)) for end in ends)
            self.has_one_range = not any(map(np.ptp, ends))
            return
        self.has_one_range = True
        shape = graph.model.get_tensor_shape(last.outputs[0])
        self.low, self.high = (self._output(shape, end) for end in (-FARTHEST, FARTHEST))
        if self._output(shape, (self.low + self.high) / 2) in (self.low, self.high):
            self.low = self.high = (self.low + self.high) / 2

    @classmethod
    def of(cls, graph: BatchGraph) -> "FirstQuantiser | None":
        op = next((op for op in graph.ops if isinstance(op, Quantiser | Thresholding)), None)
        return cls(graph, op) if op else None

    @property
    def follows_a_layer(self) -> bool:
        """Whether it quantises a matrix layer's sums, so that the model has no input quantiser."""
        layers = matrix_layers(self._graph.model)
        return any(op.node in layers for op in self._graph.ops_for(self._parts[0].inputs[:1]))

    @property
    def has_two_levels(self) -> bool:
        return self.low == self.high

    def _output(self, shape: list[int], value: float) -> float:
        x = torch.full(shape, value)
        for op in self._parts:
            x = op.run(x)
        return float(x.median())

    def inputs(self, probe: Samples) -> np.ndarray:
        return self._graph(probe.inputs(), self._parts[0].inputs[0])

    def is_blind_to(self, probe: Samples) -> bool:
        """Whether samples that differ all come out the same."""
        inputs = probe.inputs()
        levels = self._graph(inputs, self._parts[-1].outputs[0])
        return bool((levels == levels[0]).all() and (inputs != inputs[0]).any())

    def filled_share(self, probe: Samples) -> float:
        """The span of the inputs over the quantiser's. With two levels: 1 if it cuts the span."""
        x = self.inputs(probe)
        if self.has_two_levels:
            margin = 0.02 * np.ptp(x)
            return float(x.min() + margin < self.low < x.max() - margin)
        # The span from sample to sample: a bias that differs between channels is no part of it.
        return float(np.quantile(np.ptp(x, axis=0), 0.99) / (self.high - self.low))


def stated_scaling(config: LutmuConfig, pixel_limit: int | None) -> Scaling | None:
    """Without a scale, a mean and a deviation of pixels say by their size what they are of."""
    if not (config.input_scale or config.input_mean or config.input_std):
        return None
    mean, std = config.input_mean or (0.0,), config.input_std or (1.0,)
    divisor = pixel_limit if pixel_limit and max(*map(abs, mean), *std) <= 1 else 1
    return Scaling(1 / config.input_scale if config.input_scale else float(divisor), mean, std)
