"""Gives a converted network, which treats all pixels alike, a frame of another size."""

import copy
import math
from collections.abc import Sequence

import numpy as np
import onnx
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu.finn_compat import OP_DOMAIN
from finn_lutmu.graph.axes import axes_of
from finn_lutmu.graph.batches import BatchGraph, input_name
from finn_lutmu.graph.layers import source_name
from finn_lutmu.graph.ops.base import Op
from finn_lutmu.graph.ops.matrix import MatrixOp
from finn_lutmu.graph.ops.spatial import GlobalSum, Upsampling, WindowGenerator
from finn_lutmu.graph.ops.standard import Convolution
from finn_lutmu.graph.ops.structural import Reshape, Transpose
from finn_lutmu.graph.rewriter import new_constant, set_attributes
from finn_lutmu.util.errors import LutmuError

Shape = list[int]
_TRAINED = "lutmu_trained_frame"  # metadata of a network that has been given another frame


class FixedFrame(LutmuError):
    """The network cannot take a frame of that size."""


def _tied(op: Op) -> FixedFrame:
    return FixedFrame(
        f"layer {source_name(op.node)} is tied to the frame that it was trained on, as a linear "
        "layer, a global pool or a constant for each pixel is. Drop frame_size, or export the "
        "model at that size."
    )


def _long_axes(shape: Shape) -> list[int]:
    return [axis for axis, size in enumerate(shape) if size > 1]


def _axes_kept(op: Op, old: Shape, new: Shape) -> dict[int, int]:
    """Where a reshape that only adds or drops axes of size 1 puts each of the others."""
    if [size for size in old if size > 1] != [size for size in new if size > 1]:
        raise _tied(op)
    return dict(zip(_long_axes(old), _long_axes(new), strict=True))


def frame_axes(model: ModelWrapper) -> list[int]:
    """The axes of the input that are an image's rows and columns, or a signal's samples."""
    graph = BatchGraph(model)
    layers = (op for op in graph.ops if op.is_matrix_layer or isinstance(op, WindowGenerator))
    first, shape_of = next(layers), model.get_tensor_shape
    shape = shape_of(tensor := first.inputs[0])
    channels = 1 if isinstance(first, Convolution) else len(shape) - 1
    axes = [axis for axis in _long_axes(shape) if axis != channels]
    while op := graph.producer(tensor):
        if isinstance(op, Transpose):
            axes = [op.attribute("perm")[axis] for axis in axes]
        elif isinstance(op, Reshape):
            places = _axes_kept(op, shape_of(tensor), shape_of(op.inputs[0]))
            axes = [places[axis] for axis in axes]
        tensor = op.inputs[0]
    axes = [axis for axis in axes if axis in _long_axes(shape_of(tensor))]
    if not axes:
        raise _tied(first)
    return sorted(axes)


def frame_of(model: ModelWrapper) -> tuple[int, ...]:
    shape = model.get_tensor_shape(input_name(model))
    return tuple(shape[axis] for axis in frame_axes(model))


def as_text(frame: Sequence[int]) -> str:
    return "x".join(map(str, frame))


def pitch_of(model: ModelWrapper) -> int:
    """A number of rows or columns by which a frame can grow with no change to its edges."""
    pitches = {input_name(model): 1}
    for op in BatchGraph(model).ops:
        pitch = math.lcm(*(pitches[name] for name in op.inputs))
        pitches.update(dict.fromkeys(op.outputs, pitch * math.lcm(*op.attribute("Stride", [1]))))
    return math.lcm(*pitches.values())


def tiled(samples: np.ndarray, model: ModelWrapper) -> np.ndarray:
    """The samples, cut or repeated to fill the model's frame."""
    for axis, size in enumerate(model.get_tensor_shape(input_name(model))[1:], 1):
        samples = samples.take(np.arange(size), axis, mode="wrap")
    return samples


def with_frame(model: ModelWrapper, frame: Sequence[int]) -> ModelWrapper:
    """A copy that computes the same on an input of these rows and columns, or so many samples.

    Raises:
        FixedFrame: if a layer is tied to its frame, or the new one is too small or too odd for it.
    """
    axes, resized = frame_axes(model), copy.deepcopy(model)
    sizes = [size for size in frame if size > 1]
    if len(sizes) != len(axes):
        raise FixedFrame(
            f"frame_size is {as_text(frame)}, and the model's frame is {as_text(frame_of(model))}. "
            "Give HxW for an image, or one number for a signal, each of 2 or more."
        )
    shape = model.get_tensor_shape(input_name(model))
    for axis, size in zip(axes, sizes, strict=True):
        shape[axis] = size
    _set_shape(resized, input_name(model), shape)
    for op in BatchGraph(resized).ops:
        follow = _follow_in_finn if op.node.domain.startswith(OP_DOMAIN) else _follow_on_host
        shapes = follow(op, model)
        if min(map(min, shapes)) < 1:
            raise FixedFrame(
                f"a frame of {as_text(frame)} leaves no pixel after {source_name(op.node)}. "
                "Give a larger frame_size."
            )
        for name, shape in zip(op.outputs, shapes, strict=True):
            _set_shape(resized, name, shape)
    resized.set_metadata_prop(
        _TRAINED, model.get_metadata_prop(_TRAINED) or as_text(frame_of(model))
    )
    return resized


def as_trained(model: ModelWrapper) -> ModelWrapper:
    """The network with the frame that it was trained on. It is the same one if it has no other."""
    frame = model.get_metadata_prop(_TRAINED)
    if frame is None or frame == as_text(frame_of(model)):
        return model
    return with_frame(model, [int(size) for size in frame.split("x")])


def _set_shape(model: ModelWrapper, tensor: str, shape: Shape) -> None:
    """qonnx's own call would reorder the graph's outputs, and reset the tensor's type."""
    dims = model.get_tensor_valueinfo(tensor).type.tensor_type.shape.dim
    for dim, size in zip(dims, shape, strict=True):
        dim.dim_value = size


def _joined(op: Op, trained: ModelWrapper) -> Shape:
    """The shape of the op's first stream, if its other inputs still go with it."""
    old, new = (model.get_tensor_shape(op.inputs[0]) for model in (trained, op.model))
    changed = [axis - len(old) for axis, size in enumerate(old) if size != new[axis]]
    for name in op.inputs[1:]:
        shape = op.model.get_tensor_shape(name)
        if any(shape[axis] != new[axis] for axis in changed):
            raise FixedFrame(
                f"the branches that meet at {source_name(op.node)} would differ in size. Give a "
                f"frame_size in steps of {pitch_of(trained)} from {as_text(frame_of(trained))}."
            )
    for name in set(op.node.input) - {*op.inputs, ""} if op.elementwise else ():
        shape = op.model.get_initializer(name).shape
        if any(-axis <= len(shape) and shape[axis] > 1 for axis in changed):
            raise _tied(op)
    return new


def _reshaped(op: Op, trained: ModelWrapper) -> Shape:
    old, shape = map(trained.get_tensor_shape, (op.inputs[0], op.outputs[0]))
    for before, after in _axes_kept(op, old, shape).items():
        shape[after] = op.input_shape[before]
    return shape


def _follow_on_host(op: Op, trained: ModelWrapper) -> list[Shape]:
    model, node, source = op.model, op.node, _joined(op, trained)
    if isinstance(op, Reshape):
        shape = _reshaped(op, trained)
        if node.op_type == "Reshape":
            node.input[1] = new_constant(model, shape, np.int64)  # others may share the old one
        return [shape]
    if node.domain and source != trained.get_tensor_shape(op.source):  # one of qonnx's
        if trained.get_tensor_shape(op.source) != op.output_shape:
            raise _tied(op)
        return [source]
    if node.domain:
        return [model.get_tensor_shape(name) for name in op.outputs]
    constants = {one.name: one for one in model.graph.initializer if one.name in node.input}
    types = {name: model.get_tensor_valueinfo(name).type for name in op.inputs}
    types |= {
        n: onnx.helper.make_tensor_type_proto(c.data_type, c.dims) for n, c in constants.items()
    }
    schema = onnx.defs.get_schema(node.op_type, op.opset)
    try:
        found = onnx.shape_inference.infer_node_outputs(schema, node, types, constants)
    except (onnx.shape_inference.InferenceError, onnx.checker.ValidationError):
        raise _tied(op) from None
    return [[dim.dim_value for dim in found[name].tensor_type.shape.dim] for name in op.outputs]


def _follow_in_finn(op: Op, trained: ModelWrapper) -> list[Shape]:
    node, source, old = op.node, _joined(op, trained), trained.get_tensor_shape(op.inputs[0])
    pixels, result = source[1:-1], trained.get_tensor_shape(op.outputs[0])
    if isinstance(op, Reshape):
        set_attributes(node, inp_shape=source, out_shape=(shape := _reshaped(op, trained)))
        return [shape]
    flattens = isinstance(op, MatrixOp) and op.attribute("numInputVectors") != old[:-1]
    if flattens or isinstance(op, GlobalSum) or len(old) != len(result):
        raise _tied(op)

    sizes = dict.fromkeys(("ImgDim", "IFMDim", "Dim", "OutImgDims"), pixels)
    if isinstance(op.attribute("numInputVectors"), list):
        sizes["numInputVectors"] = source[:-1]
    for name in ("lhs_shape", "rhs_shape", "out_shape"):
        if op.attribute(name) == old:
            sizes[name] = source
    set_attributes(node, **{name: n for name, n in sizes.items() if op.attribute(name) is not None})
    if isinstance(op, WindowGenerator):
        set_attributes(node, OFMDim=(pixels := [axis.windows for axis in axes_of(op.model, node)]))
        return [[1, *pixels, result[-1]]]
    if isinstance(op, Upsampling):
        for side, size, before, after in zip("HW", pixels, old[1:], result[1:], strict=False):
            if after % before:
                raise _tied(op)
            set_attributes(node, **{f"{side}I": size, f"{side}O": size * after // before})
    custom = getCustomOp(node)
    return [list(custom.get_normal_output_shape(place)) for place in range(len(op.outputs))]
