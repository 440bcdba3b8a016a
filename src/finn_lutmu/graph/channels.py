"""Which tensors must keep the same channels, who reads them, and what forbids dropping any."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.graph.batches import input_name
from finn_lutmu.graph.layers import display_name
from finn_lutmu.graph.ops import describe
from finn_lutmu.graph.ops.base import Flow, Op, Selection
from finn_lutmu.graph.ops.matrix import ExactLayer, LookupLayer
from finn_lutmu.graph.ops.structural import Concat
from finn_lutmu.graph.rewriter import set_attributes


@dataclass(eq=False)
class Stream:
    """Tensors joined by ops that keep channels apart. FINN has no op that picks channels, so
    they all carry the union of what the stream's readers need.
    """

    tensors: list[str]
    channels: int = 0  # the last axis of each tensor holds them a whole number of times
    writers: list[Op] = field(default_factory=list)
    readers: list[Op] = field(default_factory=list)  # LUT-MUs, or layers about to become one
    exact_readers: list[ExactLayer] = field(default_factory=list)  # each is a blocker too
    blockers: list[str] = field(default_factory=list)  # why every channel must stay
    joins: list[Concat] = field(default_factory=list)  # those that read or write it

    @property
    def lookups(self) -> list[LookupLayer]:
        return [reader for reader in self.readers if isinstance(reader, LookupLayer)]

    def channels_read(self) -> Selection:
        dims = [reader.unit.trees.split_dims.ravel() for reader in self.lookups]
        return Selection(np.unique(np.concatenate(dims) % self.channels), self.channels)


def find_streams(model: ModelWrapper, future_lookups: Sequence[str] = ()) -> dict[str, Stream]:
    """The stream of each tensor. `future_lookups` names nodes to treat as LUT-MUs already."""
    ops = [describe(model, node) for node in model.graph.node]
    source = input_name(model)
    names = [source, *(name for op in ops for name in op.outputs)]
    streams = {name: Stream([name]) for name in names}
    for op in ops:
        if op.flow is Flow.KEEPS:
            joined = dict.fromkeys(streams[name] for name in (*op.inputs, *op.outputs))
            merged = Stream([name for stream in joined for name in stream.tensors])
            streams.update(dict.fromkeys(merged.tensors, merged))

    streams[source].blockers.append("it comes from the graph's input")
    for output in model.graph.output:
        streams[output.name].blockers.append("it reaches the graph's output")
    for op in ops:
        name = display_name(op.node)
        for stream in dict.fromkeys(streams[tensor] for tensor in op.inputs):
            if isinstance(op, Concat) and op.flow is Flow.JOINS:
                stream.joins.append(op)
            elif op.flow is Flow.SELECTS or op.node.name in future_lookups:
                stream.readers.append(op)
            elif op.flow is not Flow.KEEPS:
                stream.blockers.append(f"{name} reads every channel")
                if isinstance(op, ExactLayer) and op.flow is Flow.MIXES:
                    stream.exact_readers.append(op)
        for stream in dict.fromkeys(streams[tensor] for tensor in op.outputs):
            if isinstance(op, Concat) and op.flow is Flow.JOINS:
                stream.joins.append(op)
            elif op.flow is Flow.NEEDS_ALL:
                stream.blockers.append(f"{name} cannot drop channels")
            else:
                stream.writers.append(op)
    for stream in set(streams.values()):
        stream.channels = math.gcd(*(model.get_tensor_shape(name)[-1] for name in stream.tensors))
    return streams


def prunable_streams(model: ModelWrapper) -> list[Stream]:
    """The streams that only LUT-MUs read, and whose channels may come in any order."""
    streams = dict.fromkeys(find_streams(model).values())
    return [
        stream for stream in streams if stream.readers and not (stream.blockers or stream.joins)
    ]


def select_channels(
    model: ModelWrapper, stream: Stream, kept: np.ndarray, places: Sequence[np.ndarray]
) -> None:
    """Make a stream carry only `kept`. `places` has, for each reader, the index into `kept` of
    the channel behind each of its split dimensions.
    """
    selection = Selection(kept, stream.channels)
    for reader, place in zip(stream.lookups, places, strict=True):
        unit = reader.unit
        dims = unit.trees.split_dims // stream.channels * len(kept) + place
        trees = replace(unit.trees, split_dims=dims)
        reader.store(replace(unit, inputs=selection.resized(unit.inputs), trees=trees))
    for writer in stream.writers:
        writer.keep_outputs(selection)
    for name in stream.tensors:
        *outer, last = model.get_tensor_shape(name)
        model.set_tensor_shape(name, [*outer, selection.resized(last)])


def keep_channels(model: ModelWrapper, stream: Stream, kept: np.ndarray) -> None:
    """Exact layers lose their weights for the others."""
    for layer in stream.exact_readers:
        rows = Selection(kept, stream.channels).along(layer.attribute("MW"))
        layer.set_constant(layer.WEIGHTS, layer.constant(layer.WEIGHTS)[rows])
        set_attributes(layer.node, MW=len(rows))
    read = [reader.unit.trees.split_dims % stream.channels for reader in stream.lookups]
    select_channels(model, stream, kept, [np.searchsorted(kept, dims) for dims in read])


def _needed_channels(model: ModelWrapper, streams: dict[str, Stream]) -> dict[Stream, np.ndarray]:
    """A mask for each stream. A concatenation gives out all that it is given, so a channel that is
    needed on either side of one stays on both.
    """
    needed = {
        stream: np.full(stream.channels, bool(stream.blockers)) for stream in streams.values()
    }
    for stream, mask in needed.items():
        if stream.readers:
            mask[stream.channels_read().kept] = True
    links = []
    for join in dict.fromkeys(join for stream in needed for join in stream.joins):
        whole, start = streams[join.outputs[0]], 0
        for name in join.inputs:
            part, places = streams[name], np.arange(model.get_tensor_shape(name)[-1])
            links.append(
                (
                    needed[part],
                    places % part.channels,
                    needed[whole],
                    (start + places) % whole.channels,
                )
            )
            start += len(places)
    for fill_empty in (False, True):
        for mask in needed.values():
            mask[0] |= fill_empty and not mask.any()  # hardware has no stream of no channels
        for _ in range(len(links) + 1):
            for part_mask, in_part, whole_mask, in_whole in links * 2:
                either = part_mask[in_part] | whole_mask[in_whole]
                part_mask[in_part[either]] = whole_mask[in_whole[either]] = True
    return needed


def drop_unread_channels(model: ModelWrapper) -> dict[str, Selection]:
    """Prune in place. Returns what each narrowed tensor kept."""
    selections, needed = {}, _needed_channels(model, find_streams(model))
    for stream, mask in needed.items():
        if not mask.all():
            keep_channels(model, stream, np.flatnonzero(mask))
            selection = Selection(np.flatnonzero(mask), stream.channels)
            selections.update(dict.fromkeys(stream.tensors, selection))
    for join in dict.fromkeys(join for stream in needed for join in stream.joins):
        join.follow_inputs()
    return selections
