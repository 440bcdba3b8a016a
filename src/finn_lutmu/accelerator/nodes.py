"""The stages of each kind of FINN node. A new kind needs one function here, and its module."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import onnx
from qonnx.core.datatype import BaseDataType, DataType
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu.accelerator import channelwise, plumbing, windows
from finn_lutmu.accelerator.clamp import Clamp
from finn_lutmu.accelerator.design import Design
from finn_lutmu.accelerator.exact import ExactUnit, Style, Weights
from finn_lutmu.accelerator.matrix import LookupUnit
from finn_lutmu.accelerator.stage import NoHardware, Stream
from finn_lutmu.accelerator.windows import Window
from finn_lutmu.graph.axes import Axis, axes_of
from finn_lutmu.graph.layers import notes_of
from finn_lutmu.graph.ops import plain_type
from finn_lutmu.graph.ops.base import Op
from finn_lutmu.graph.ops.matrix import read_activation
from finn_lutmu.graph.rewriter import attribute_of

Value = Stream | Window
BUILDERS: dict[str, Callable[..., Any]] = {}
_PADDED_WINDOW = "FMPadding", "ConvolutionInputGenerator"  # two nodes that make one stage


def _builds(*op_types: str) -> Callable[[Any], Any]:
    def register(builder: Callable[..., Any]) -> Callable[..., Any]:
        def build(design: Design, op: Op, *sources: Value) -> Any:
            design.allows_block_ram = notes_of(op.node).get("ram_style") != "distributed"
            return builder(design, op, *sources)

        BUILDERS.update(dict.fromkeys(op_types, build))
        return builder

    return register


def _output_type(op: Op) -> BaseDataType:
    return op.model.get_tensor_datatype(op.outputs[0])


def _shape(op: Op, tensor: str) -> list[int]:
    return op.model.get_tensor_shape(tensor)


def _require_numbers(*streams: Stream) -> None:
    for stream in streams:
        if not stream.datatype.is_integer() or stream.datatype == DataType["BIPOLAR"]:
            raise NoHardware(f"it works on {stream.datatype.name} values")


@_builds("LUTMU", "LUTMUEncoder")
def _lookup(design: Design, op: Any, source: Value) -> Stream:
    if not op.node.op_type.endswith("_rtl"):
        raise NoHardware("it is in HLS")
    shape = getCustomOp(op.node).buildable_shape()
    stream = design.vectors(source, shape.inputs // shape.beats, shape.inputs)
    return design.add(LookupUnit(stream, op.unit, shape, _output_type(op)), op.node.name)


def exact_nodes(model: ModelWrapper) -> list[onnx.NodeProto]:
    """Those that become an ExactUnit."""
    return [node for node in model.graph.node if plain_type(node) in ("MVAU", "VVAU")]


def folding_of(node: onnx.NodeProto) -> tuple[int, int]:
    """An MVAU's SIMD and PE in the whole design."""
    notes = notes_of(node)
    return notes.get("SIMD") or attribute_of(node, "SIMD"), notes.get("PE") or attribute_of(
        node, "PE"
    )


def style_of(op: Op) -> Style:
    """What folding has noted on one of FINN's nodes."""
    noted: dict[str, Any] = dict(notes_of(op.node))
    return Style(**{key: noted[key] for key in Style._fields if key in noted})


def weights_of(op: Any) -> Weights:
    """Those of an MVAU. Raises NoHardware if the layer cannot be built."""
    if (
        len(op.inputs) > 1
        or op.attribute("runtime_writeable_weights")
        or "external" in op.attribute("mem_mode", "")
    ):
        raise NoHardware("its weights arrive at run time")
    if not (op.input_type.is_integer() and op.weight_type.is_integer()):
        raise NoHardware("it works on real numbers")
    values = op.constant(op.WEIGHTS)
    return Weights(
        values > 0 if op.counts_bits else values, op.activation, _output_type(op), op.counts_bits
    )


@_builds("MVAU")
def _exact(design: Design, op: Any, source: Value, *streamed_weights: Value) -> Stream:
    weights = weights_of(op)
    inputs, outputs = weights.values.shape
    simd, pe = folding_of(op.node)
    holds_word = simd == inputs and pe < outputs
    stream = design.vectors(source, simd, inputs, 1 if holds_word else outputs // pe)
    return design.add(ExactUnit(stream, weights, simd, pe, holds_word, style_of(op)), op.node.name)


def _as_window(op: Op, source: Value) -> Window:
    if isinstance(source, Window):
        return source
    _, height, width, _ = _shape(op, op.inputs[0])
    return Window(source, Axis(height), Axis(width))


@_builds("VVAU")
def _depthwise(design: Design, op: Op, source: Value) -> Stream:
    window, channels = _as_window(op, source), op.attribute("Channels")
    counts_bits = op.attribute("inputDataType") == op.attribute("weightDataType") == "BIPOLAR"
    values = op.constant(1).reshape(channels, -1).T
    activation = None if op.attribute("noActivation") else read_activation(op, 2, channels)
    weights = Weights(
        values > 0 if counts_bits else values, activation, _output_type(op), counts_bits, True
    )
    fast_enough = design.words_in_turn(window)
    if not fast_enough:
        unit = ExactUnit(
            design.whole_windows(window), weights, window.positions, channels, False, style_of(op)
        )
        return design.add(unit, op.node.name)
    pixels = design.converted(window.source, fast_enough[0])
    stream = design.add(windows.window_in_turn(window, pixels, by_channel=True))
    return design.add(
        ExactUnit(stream, weights, 1, stream.elements, False, style_of(op)), op.node.name
    )


@_builds("Thresholding")
def _thresholding(design: Design, op: Any, source: Value) -> Stream:
    stream, activation = design.stream(source), op.activation
    if not (stream.datatype.is_integer() or stream.datatype == DataType["FLOAT32"]):
        raise NoHardware(f"it works on {stream.datatype.name} values")
    stream = design.converted(stream, op.attribute("PE"))
    if Clamp.can_make(stream, activation):
        return design.add(Clamp(stream, activation))
    stage = channelwise.Thresholding(stream, activation, style_of(op).target)
    return design.add(stage, op.node.name)


@_builds(*_PADDED_WINDOW)
def _window(design: Design, op: Op, source: Value) -> Window:
    before = op.model.find_producer(op.inputs[0])
    if isinstance(source, Window) and (plain_type(before), plain_type(op.node)) == _PADDED_WINDOW:
        source = source.source
    return Window(design.stream(source), *axes_of(op.model, op.node))


@_builds("Pool")
def _pool(design: Design, op: Any, source: Value) -> Stream:
    window, function = _as_window(op, source), op.attribute("Function")
    if function != "MaxPool":
        _require_numbers(window.source)
    if function == "AvgPool" or not window.source.datatype.is_integer():
        raise NoHardware("it works on real numbers")
    shift = (
        {"MaxPool": None, "AccPool": 0}[function]
        if function != "QuantAvgPool"
        else op.shift(window.positions)
    )
    axes = window.rows, window.columns
    if all(
        axis.before == axis.after == 0
        and axis.dilation == 1
        and (axis.stride == axis.kernel or (axis.windows == 1 and axis.size < 2 * axis.kernel))
        for axis in axes
    ):
        stream = design.narrowed(window.source, window.channels)
        tiles = [axis._replace(stride=axis.kernel) for axis in axes]
    elif not design.words_in_turn(window):  # the pool is left with the shift and the output's type
        stream = design.pooled(window, sums=shift is not None)
        tiles = [Axis(window.count), Axis(1)]
    else:  # each window becomes a row of an image, which is pooled whole
        stream = design.stream(window)
        tiles = [Axis(window.count), Axis(window.positions, kernel=window.positions)]
    return design.add(channelwise.Pool(stream, tiles[0], tiles[1], _output_type(op), shift))


@_builds("GlobalAccPool")
def _global_sum(design: Design, op: Op, source: Value) -> Stream:
    _, height, width, channels = _shape(op, op.inputs[0])
    stream = design.narrowed(design.stream(source), channels)
    _require_numbers(stream)
    pixels = Axis(height * width, kernel=height * width)
    return design.add(channelwise.Pool(stream, Axis(1), pixels, _output_type(op), 0))


@_builds("UpsampleNearestNeighbour")
def _upsampling(design: Design, op: Op, source: Value) -> Stream:
    (_, height, width, channels), after = _shape(op, op.inputs[0]), _shape(op, op.outputs[0])
    if after[1] % height or after[2] % width:
        raise NoHardware("its factors are no whole numbers")
    stream = design.narrowed(design.stream(source), channels, int(np.prod(after)))
    return design.add(
        windows.upsampling(stream, (height, width), (after[1] // height, after[2] // width))
    )


@_builds("DuplicateStreams")
def _fork(design: Design, op: Op, source: Value) -> tuple[Stream, ...]:
    stream = design.narrowed(design.stream(source), op.attribute("NumChannels"))
    design.add(fork := plumbing.Fork(stream, len(op.outputs)))
    return tuple(fork.outputs)


@_builds("StreamingConcat")
def _concatenation(design: Design, op: Op, *sources: Value) -> Stream:
    widths = [_shape(op, name)[-1] for name in op.inputs]
    pixels = [
        design.converted(design.stream(s), width) for s, width in zip(sources, widths, strict=True)
    ]
    _require_numbers(*pixels)
    return reduce(
        lambda first, second: design.add(plumbing.Concat(first, second, _output_type(op))), pixels
    )


@_builds("AddStreams", *(f"Elementwise{name}" for name in channelwise.OPERATIONS))
def _arithmetic(design: Design, op: Op, *sources: Value) -> Stream:
    operation = next(name for name in channelwise.OPERATIONS if name in op.node.op_type)
    shape, streams = _shape(op, op.outputs[0]), [design.stream(source) for source in sources]
    _require_numbers(*streams)
    if any(stream.total != np.prod(shape) for stream in streams):
        raise NoHardware("it broadcasts a stream")
    left = design.narrowed(streams[0], shape[-1])
    right: Stream | np.ndarray
    if len(streams) == 2:
        right = design.converted(streams[1], left.elements)
    else:
        leads = op.node.input[0] == op.inputs[0]
        constant = op.constant(int(leads))
        if (constant % 1).any() or (operation == "Sub" and not leads):
            raise NoHardware("its constant is no whole number, or comes first in a difference")
        by_pixel = np.broadcast_to(constant, shape).reshape(-1, shape[-1])
        right = by_pixel[0] if (by_pixel == by_pixel[0]).all() else by_pixel
    return design.add(channelwise.Arithmetic(operation, left, right, _output_type(op)))


@_builds("LabelSelect")
def _label(design: Design, op: Op, source: Value) -> Stream:
    if op.attribute("K") > 1:
        raise NoHardware("it ranks more than one class")
    stream = design.narrowed(design.stream(source), op.attribute("Labels"))
    _require_numbers(stream)
    target = style_of(op).target
    return design.add(channelwise.Argmax(stream, op.attribute("Labels"), _output_type(op), target))


@_builds("Reshape", "Squeeze", "Unsqueeze", "StreamingFIFO", "StreamingDataWidthConverter")
def _same_elements(design: Design, op: Op, source: Value) -> Stream:
    return design.stream(source)
