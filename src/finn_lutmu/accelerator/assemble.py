"""Turns a folded dataflow graph into a design."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu.accelerator.design import Design
from finn_lutmu.accelerator.nodes import BUILDERS, Value
from finn_lutmu.accelerator.plumbing import Fifo
from finn_lutmu.accelerator.sizing import StandIn, size_buffers
from finn_lutmu.accelerator.spread import Spread
from finn_lutmu.accelerator.stage import NoHardware, Stream
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.frames import FixedFrame, frame_of, pitch_of, with_frame
from finn_lutmu.graph.layers import lasting_name, notes_of
from finn_lutmu.graph.ops import plain_type
from finn_lutmu.graph.ops.base import Op
from finn_lutmu.graph.ops.matrix import MatrixOp
from finn_lutmu.graph.performance import cycles_by_node
from finn_lutmu.unit.source_files import checked_name

_LONG_FRAME, _FEWEST_BANDS = 20_000, 32  # cycles, from which a frame of fewer rows stands in


def _ends_on_the_host(graph: BatchGraph) -> list[Op]:
    """The nodes after the last layers that work on floats or have no stage, and all after them."""
    leading = graph.ops_for(op.outputs[0] for op in graph.ops if isinstance(op, MatrixOp))
    ends: list[Op] = []
    for op in (op for op in graph.ops if op not in leading):
        floats = not graph.model.get_tensor_datatype(op.outputs[0]).is_integer()
        unknown = plain_type(op.node) not in BUILDERS or op.attribute("K", 1) > 1
        if floats or unknown or any(graph.producer(name) in ends for name in op.inputs):
            ends.append(op)
    return ends


def _input_stream(graph: BatchGraph, reader: Op) -> Stream:
    """With the word width of FINN's own design, unless folding made an exact layer wider."""
    elements = (
        notes_of(reader.node).get("SIMD") or getCustomOp(reader.node).get_folded_input_shape()[-1]
    )
    total = int(np.prod(graph.model.get_tensor_shape(reader.inputs[0])))
    return Stream(graph.model.get_tensor_datatype(reader.inputs[0]), elements, total // elements)


def _with_stages(design: Design, dataflow: ModelWrapper) -> Design:
    graph = BatchGraph(dataflow)
    ends = _ends_on_the_host(graph)
    values: dict[str, Value] = {}
    for op in (op for op in graph.ops if op not in ends):
        design.node = checked_name(op.node.name)
        try:
            if plain_type(op.node) not in BUILDERS:
                raise NoHardware("its op type has no RTL")
            for name in set(op.inputs) - values.keys():
                if design.inputs:
                    raise NoHardware("it takes a second stream from the host")
                values[name] = design.inputs[lasting_name(op.node)] = _input_stream(graph, op)
                if bits := notes_of(op.node).get("column_bits"):
                    spread = Spread(bits, graph.model.get_tensor_datatype(name))
                    design.inputs[lasting_name(op.node)] = spread.inputs[0]
                    values[name] = design.add(spread)
            results = BUILDERS[plain_type(op.node)](
                design, op, *(values[name] for name in op.inputs)
            )
        except NoHardware as reason:
            raise NoHardware(f"node {op.node.name} cannot be built, as {reason}") from None
        values.update(
            zip(op.outputs, results if isinstance(results, tuple) else [results], strict=True)
        )
        for place, name in enumerate(op.outputs):
            if not any(name in reader.inputs for reader in graph.ops if reader not in ends):
                stream = design.add(Fifo(design.stream(values[name])))
                design.outputs[f"{lasting_name(op.node)}:{place}"] = stream
    design.left_to_host = [op.node.name for op in ends]
    return design


def _stand_ins(design: Design, dataflow: ModelWrapper) -> Iterator[StandIn]:
    """The same stages for ever more rows, while those are far fewer than the frame's."""
    with suppress(FixedFrame):
        (rows, *columns), pitch, bands = frame_of(dataflow), pitch_of(dataflow), _FEWEST_BANDS
        while 2 * bands * pitch < rows:
            short = with_frame(dataflow, (bands * pitch + rows % pitch, *columns))
            yield StandIn(_with_stages(Design(1, like=design), short), bands, rows // pitch - bands)
            bands *= 2


def assemble(dataflow: ModelWrapper, sized: bool = True, quick: bool = False) -> Design:
    """The design of a specialised and folded partition, with its FIFOs sized.

    Without `sized`, buffers stay endless, which is enough to count DSPs. For `quick`, see
    `size_buffers`.
    Raises NoHardware, with the node's name, for one that cannot be built.
    """
    design = _with_stages(Design(max(cycles_by_node(dataflow).values())), dataflow)
    if sized:
        is_long = design.cycles > _LONG_FRAME
        size_buffers(design, _stand_ins(design, dataflow) if is_long else (), quick)
    return design
