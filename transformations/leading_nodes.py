"""Passes on the nodes between a converted graph's input and its first matrix layer."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import onnx
import torch
from qonnx.core.datatype import BaseDataType
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp
from qonnx.transformation.base import Transformation
from qonnx.transformation.general import RemoveUnusedTensors
from qonnx.transformation.infer_datatypes import InferDataTypes
from torch import Tensor

from finn_lutmu.finn_compat import OP_DOMAIN
from finn_lutmu.graph.batches import BatchGraph, input_name, sample_shape
from finn_lutmu.graph.layers import source_name
from finn_lutmu.graph.ops import describe
from finn_lutmu.graph.ops.base import Op, to_tensor
from finn_lutmu.graph.ops.elementwise import Arithmetic, Thresholding
from finn_lutmu.graph.ops.matrix import MatrixOp
from finn_lutmu.graph.ops.structural import Fork, Reshape, Transpose
from finn_lutmu.graph.rewriter import bypass
from finn_lutmu.tasks.input_port import InputPort
from finn_lutmu.tasks.input_scaling import Scaling
from finn_lutmu.util.errors import LutmuError


class _Step(NamedTuple):
    """An elementwise operation on the input. `constant` has the shape of a whole sample."""

    operation: str
    apply: Callable[[Tensor, Tensor], Tensor]
    constant: Tensor


def _scaling_steps(scaling: Scaling, shape: tuple[int, ...]) -> list[_Step]:
    divisor, mean, deviation = (
        to_tensor(np.asarray(constant)).expand(1, *shape)
        for constant in (scaling.divisor, *scaling.per_channel(shape))
    )
    return [
        _Step("Div", torch.div, divisor),
        _Step("Sub", torch.sub, mean),
        _Step("Div", torch.div, deviation),
    ]


class TakeIntegers(Transformation):
    """Make a converted graph take the stored integers, with their scaling in its first thresholds.

    Each new threshold is the least integer that reached the old one in float32, so results stay
    the same. Thresholds that then pass every value through unchanged are removed. A shortcut from
    the input to the host's last nodes gets the scaling as nodes of its own.

    Raises:
        LutmuError: The input does not go straight into a quantiser, or its scaling differs between
            pixels that share their thresholds.
    """

    def __init__(self, port: InputPort) -> None:
        super().__init__()
        self._port = port

    def apply(self, model: ModelWrapper) -> tuple[ModelWrapper, bool]:
        graph, kind = BatchGraph(model), self._port.datatype
        if model.get_tensor_datatype(graph.input) == kind and self._port.scaling == Scaling():
            return model, False
        pending = {graph.input: _scaling_steps(self._port.scaling, sample_shape(model))}
        removed: list[Op] = []
        leading = graph.ops_for(op.outputs[0] for op in graph.ops if op.is_matrix_layer)
        for op in (op for op in graph.ops if pending.keys() & set(op.inputs)):
            steps = pending.get(op.inputs[0], [])
            if isinstance(op, Reshape | Transpose):
                pending[op.outputs[0]] = [s._replace(constant=op.run(s.constant)) for s in steps]
            elif isinstance(op, Fork):
                pending.update(dict.fromkeys(op.outputs, steps))
            elif isinstance(op, Arithmetic) and op.keeps_order:
                constant = to_tensor(op.operand).expand_as(steps[0].constant)
                pending[op.outputs[0]] = [*steps, _Step(op.operation, op.function, constant)]
                removed.append(op)
            elif isinstance(op, Thresholding):
                if _retarget(op, steps, kind):
                    removed.append(op)
            elif op not in leading and not op.node.domain.startswith(OP_DOMAIN):
                for name in pending.keys() & set(op.inputs):
                    _scale_for(op, name, pending[name])
            else:
                raise LutmuError(
                    f"input_type needs a quantiser of at most 8 bits on the model's input, and "
                    f"layer {source_name(op.node)} comes before any. Add one and export the model "
                    "again, or build without --input-type."
                )
        for op in removed:
            bypass(model, op.node)
        for tensor in pending:
            model.set_tensor_datatype(tensor, kind)
        for step in (RemoveUnusedTensors(), InferDataTypes()):
            model = model.transform(step, make_deepcopy=False)
        return model, False


def _scale_for(reader: Op, tensor: str, steps: list[_Step]) -> None:
    """Apply these steps on the host, for one reader of a tensor that now holds the integers."""
    model, scaled = reader.model, tensor
    for step in steps:
        values = step.constant.numpy()
        for axis in range(values.ndim):
            first = values.take([0], axis)
            values = first if (values == first).all() else values
        model.set_initializer(constant := model.make_new_valueinfo_name(), values)
        model.set_tensor_shape(result := model.make_new_valueinfo_name(), step.constant.shape)
        node = onnx.helper.make_node(step.operation, [scaled, constant], [result], result)
        model.graph.node.insert(list(model.graph.node).index(reader.node), node)
        scaled = result
    reader.node.input[:] = [scaled if name == tensor else name for name in reader.node.input]


def _retarget(op: Thresholding, steps: list[_Step], kind: BaseDataType) -> bool:
    """Store thresholds for integers of this type. Returns whether they change no value."""
    activation = op.activation
    by_pixel = [step.constant.reshape(-1, len(activation.thresholds)) for step in steps]
    if any((constant != constant[0]).any() for constant in by_pixel):
        raise LutmuError(
            "input_type needs one input scaling for each channel, and this model's differs from "
            "pixel to pixel. Build without --input-type."
        )
    # Bisect for the least integer that reaches each threshold; kind.max() + 1 stands for none.
    wanted = to_tensor(activation.thresholds)
    low, high = (torch.full(wanted.shape, int(end)) for end in (kind.min() - 1, kind.max() + 1))
    while (open_ := high - low > 1).any():
        middle = (low + high) // 2
        x = middle.float()
        for step, constant in zip(steps, by_pixel, strict=True):
            x = step.apply(x, constant[0, :, None])
        reached = x >= wanted
        low, high = low.where(reached | ~open_, middle), middle.where(reached & open_, high)
    thresholds = high.numpy()
    thresholds = thresholds[:1] if (thresholds == thresholds[0]).all() else thresholds
    op.store_thresholds(thresholds)
    getCustomOp(op.node).set_nodeattr("inputDataType", kind.name)
    if activation.datatype != kind or activation.bias != kind.min():
        return False
    return np.array_equal(thresholds, np.arange(kind.min(), kind.max())[None] + 1)


class FlattenOnHost(Transformation):
    """Take a reshape of the input out of the hardware. Results stay the same.

    It moves no data in memory, while FINN's node for it passes at most one row a cycle. If the
    input is quantised first and flattened next, the two change places.
    """

    def apply(self, model: ModelWrapper) -> tuple[ModelWrapper, bool]:
        tensor = input_name(model)
        while (op := _only_reader(model, tensor)) is not None:
            if isinstance(op, Thresholding):
                _flatten_before(op)
            if op.node.domain and not isinstance(op, Reshape):
                break
            if op.node.domain:
                op.node.CopyFrom(_host_reshape(model, op.inputs[0], op.outputs[0], op.node.name))
            tensor = op.outputs[0]
        return model, False


def _only_reader(model: ModelWrapper, tensor: str) -> Op | None:
    readers = model.find_consumers(tensor)
    return describe(model, readers[0]) if len(readers) == 1 else None


def _host_reshape(model: ModelWrapper, source: str, result: str, name: str) -> onnx.NodeProto:
    sizes = model.make_new_valueinfo_name()
    model.set_initializer(sizes, np.array(model.get_tensor_shape(result), np.int64))
    return onnx.helper.make_node("Reshape", [source, sizes], [result], name)


def _flatten_before(op: Thresholding) -> None:
    """Thresholds on an image take a cycle for each pixel, and on a vector as little as one."""
    model, shape = op.model, op.model.get_tensor_shape(op.inputs[0])
    flat, after = [1, int(np.prod(shape))], _only_reader(model, op.outputs[0])
    if model.get_tensor_shape(op.outputs[0]) == flat:  # FINN may have dropped the flatten
        if shape == flat:
            return
    elif shape[-1] == flat[-1] or len(op.constant(op.THRESHOLDS)) > 1 or after is None:
        return
    elif isinstance(after, Reshape) and model.get_tensor_shape(after.outputs[0]) == flat:
        bypass(model, after.node)
    elif not (isinstance(after, MatrixOp) and after.attribute("MW") == flat[-1]):
        return
    vector = model.make_new_valueinfo_name()
    model.set_tensor_shape(vector, flat)
    model.set_tensor_datatype(vector, model.get_tensor_datatype(op.inputs[0]))
    model.set_tensor_shape(op.outputs[0], flat)
    for name, value in (("NumChannels", flat[-1]), ("numInputVectors", [1])):
        getCustomOp(op.node).set_nodeattr(name, value)
    op.node.input[0] = vector
    reshape = _host_reshape(model, op.inputs[0], vector, "Reshape_input")
    model.graph.node.insert(list(model.graph.node).index(op.node), reshape)
