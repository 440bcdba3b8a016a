"""The door: every model passes through `normalised` once, before anything else reads it."""

from contextlib import suppress

import numpy as np
import onnx
import onnx.inliner
from onnx import TensorProto, numpy_helper
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.graph.batches import input_name
from finn_lutmu.graph.constants import NORMALISED, fold_constants
from finn_lutmu.graph.layers import is_float
from finn_lutmu.graph.rewriter import attribute_of, new_constant, set_attributes
from finn_lutmu.graph.single_node import opset_of
from finn_lutmu.importing.plain_layers import ToPlainLayers
from finn_lutmu.importing.scikit_learn import replace_ml_ops
from finn_lutmu.util.errors import LutmuError

_OLDEST_OPSET = 13
_OTHER_FLOATS = (TensorProto.FLOAT16, TensorProto.BFLOAT16, TensorProto.DOUBLE)
_SIZES = {"Reshape": 1, "Resize": 3, "Expand": 1}  # the input that holds an op's output shape


def normalised(model: ModelWrapper) -> ModelWrapper:
    """A model for one sample. One with no quantised activations also gets float32, ONNX's plain
    layers with their channels first, and its normalisations folded in. Results stay the same.

    Raises:
        LutmuError: for several inputs, or a size other than the batch that is not fixed.
    """
    if model.get_metadata_prop(NORMALISED):
        return model
    model = _for_one_sample(model)
    if not is_float(model):
        return model
    model = ModelWrapper(onnx.inliner.inline_local_functions(model.model))
    _to_float32(model)
    replace_ml_ops(model)
    if opset_of(model) < _OLDEST_OPSET:
        with suppress(RuntimeError):  # an op with no adapter may yet run as it is
            model = ModelWrapper(_converted(model))
    model, _ = ToPlainLayers().apply(fold_constants(model)[0])
    model.set_metadata_prop(NORMALISED, "1")
    return model


def _converted(model: ModelWrapper) -> onnx.ModelProto:
    converted = onnx.version_converter.convert_version(model.model, _OLDEST_OPSET)
    converted.ir_version = max(converted.ir_version, 7)  # older ones list constants as inputs
    return converted


def _constant_tensors(model: ModelWrapper) -> dict[str, TensorProto]:
    tensors = {tensor.name: tensor for tensor in model.graph.initializer}
    for node in model.graph.node:
        if node.op_type == "Constant" and (value := attribute_of(node, "value")) is not None:
            tensors[node.output[0]] = value
    return tensors


def _for_one_sample(model: ModelWrapper) -> ModelWrapper:
    constants = _constant_tensors(model)
    inputs = [tensor.name for tensor in model.graph.input if tensor.name not in constants]
    if len(inputs) != 1:
        raise LutmuError(f"the model has {len(inputs)} inputs. Export it with one.")
    axes = model.get_tensor_valueinfo(inputs[0]).type.tensor_type.shape.dim
    if len(axes) < 2 or min(axis.dim_value for axis in axes[1:]) < 1:
        sizes = ", ".join(str(axis.dim_param or axis.dim_value or "?") for axis in axes)
        raise LutmuError(
            f"the model's input '{inputs[0]}' has the shape ({sizes}). Export it with a batch axis "
            "first, and with fixed sizes on the others."
        )
    if (batch := axes[0].dim_value) == 1:
        return model
    model = ModelWrapper(model.model, make_deepcopy=True)
    del model.graph.value_info[:]
    for port in (model.get_tensor_valueinfo(inputs[0]), *model.graph.output):
        for axis in port.type.tensor_type.shape.dim[:1]:
            axis.dim_value = 1
    for node in model.graph.node:
        place = _SIZES.get(node.op_type, len(node.input))
        if batch > 1 and place < len(node.input) and node.input[place] in constants:
            sizes = numpy_helper.to_array(constants[node.input[place]]).copy()
            if len(sizes) and sizes[0] > 0 and sizes[0] % batch == 0:
                sizes[0] //= batch
                node.input[place] = new_constant(model, sizes, sizes.dtype)
    return model


def _to_float32(model: ModelWrapper) -> None:
    """An input of integers, which the model casts, becomes one of the same numbers as floats."""
    graph = model.graph
    filled = (attribute_of(n, "value") for n in graph.node if n.op_type == "ConstantOfShape")
    for tensor in (*_constant_tensors(model).values(), *filter(None, filled)):
        if tensor.data_type in _OTHER_FLOATS:
            values = numpy_helper.to_array(tensor).astype(np.float32)
            tensor.CopyFrom(numpy_helper.from_array(values, tensor.name))
    for node in graph.node:
        if node.op_type == "Cast" and attribute_of(node, "to") in _OTHER_FLOATS:
            set_attributes(node, to=TensorProto.FLOAT)
    entry = input_name(model)
    is_cast = all(node.op_type == "Cast" for node in model.find_consumers(entry))
    for tensor in (*graph.input, *graph.value_info, *graph.output):
        kind = tensor.type.tensor_type
        if kind.elem_type in _OTHER_FLOATS or (is_cast and tensor.name == entry):
            kind.elem_type = TensorProto.FLOAT
