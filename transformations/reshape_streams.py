"""Orders each stream's channels as its LUT-MUs read them."""

import math

import numpy as np
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.graph.channels import Stream, prunable_streams, select_channels
from finn_lutmu.graph.layers import notes_of
from finn_lutmu.graph.ops.matrix import LookupLayer
from finn_lutmu.transformations.keep_folding import ResizingPass
from finn_lutmu.unit.shape import divisors

_MOST_REPEATS = 1.125  # how much wider than its union a shared stream may grow for a regular order
_GRANULE = 4  # a shared stream's width is a multiple of this, so that its writers can be folded

_Layout = tuple[np.ndarray, list[np.ndarray]]  # the channels, and each reader's places among them


class ReshapeStreams(ResizingPass):
    """Have the producer emit codebook after codebook, each with its inputs in level order, so
    that the consumer's allocator is wiring. Results stay the same.

    A channel that a tree reads at two levels is emitted twice, which keeps the stream regular.
    """

    def rewrite(self, model: ModelWrapper) -> None:
        for stream in prunable_streams(model):
            if any(map(_is_wired, stream.lookups)):
                continue
            reads = [reader.pixel_dims % stream.channels for reader in stream.lookups]
            channels, places = _in_reading_order(stream, reads) or _in_equal_groups(reads)
            at_every_position = [
                np.resize(place, reader.unit.trees.split_dims.shape)
                for place, reader in zip(places, stream.lookups, strict=True)
            ]
            select_channels(model, stream, channels, at_every_position)


def _is_wired(reader: LookupLayer) -> bool:
    """A sparse unit takes its input in one word, so a repeated channel would only cost a column."""
    return reader.attribute("entry_bits") is not None and reader.window_positions == 1


def _in_reading_order(stream: Stream, reads: list[np.ndarray]) -> _Layout | None:
    """Possible when all readers read alike, a pixel at a time."""
    first = reads[0]
    by_pixel = all(
        reader.unit.inputs * len(read) == reader.attribute("codebooks") * stream.channels
        for reader, read in zip(stream.lookups, reads, strict=True)
    )
    alike = all(np.array_equal(first, other) for other in reads)
    # Trees deeper than their codebooks are long would make a stream wider than it ever was.
    widest = max(notes_of(writer.node).get("outputs", stream.channels) for writer in stream.writers)
    if not (by_pixel and alike and first.size <= widest):
        return None
    return first.ravel(), [np.arange(first.size).reshape(first.shape)] * len(reads)


def _in_equal_groups(reads: list[np.ndarray]) -> _Layout:
    """As many equal groups as few repeats allow, each serving a share of every reader's trees."""
    union = len(np.unique(np.concatenate([read.ravel() for read in reads])))
    for count in reversed(divisors(math.gcd(*map(len, reads)))):
        shares = [read.reshape(count, -1) for read in reads]
        groups = [np.unique(row) for row in np.concatenate(shares, axis=1)]
        step = _GRANULE // math.gcd(_GRANULE, count) if union > 2 * _GRANULE else 1
        size = step * math.ceil(max(map(len, groups)) / step)
        if count * size <= _MOST_REPEATS * union:
            break
    places = [
        np.stack([g * size + np.searchsorted(groups[g], share[g]) for g in range(count)])
        for share in shares
    ]
    channels = np.concatenate([np.resize(group, size) for group in groups])
    return channels, [place.reshape(read.shape) for place, read in zip(places, reads, strict=True)]
