"""Applies the option `input_type`: decided on the source model, and built in after conversion."""

import copy

import numpy as np
import onnx
from qonnx.core.datatype import DataType
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.config import LutmuConfig
from finn_lutmu.data.samples import Dataset
from finn_lutmu.graph.batches import input_name, sample_shape
from finn_lutmu.tasks.input_port import InputPort, host_scaling
from finn_lutmu.tasks.input_scaling import Scaling, stated_scaling
from finn_lutmu.util.errors import LutmuError


def choose_port(model: ModelWrapper, data: Dataset | None, config: LutmuConfig) -> InputPort | None:
    """The port that `input_type` asks for, or None if there is nothing to change.

    Args:
        model: a source model or a trained network, with the record of how its data is read.
        data: what `dataset_for` gave for it, or None for a trainable file without data.
        config: the options.

    Raises:
        LutmuError: if the data does not fit the type, or the model has another integer port.
    """
    if config.input_type is None:
        return None
    kind = DataType[config.input_type]
    if built := InputPort.of(model):
        if built.datatype != kind:
            raise LutmuError(
                f"this network was built with an input port of {built.datatype.name}. Drop "
                f"--input-type {kind.name}, or build the source model again."
            )
        return None
    pixel_limit = int(kind.max()) if kind.name in ("UINT8", "UINT16") else None
    if data is None and (stated := stated_scaling(config, pixel_limit)):
        return InputPort(kind, stated)
    port = InputPort(kind, host_scaling(model))
    if data is not None:
        port.check_data(data)
    return port


def with_port(source: ModelWrapper, port: InputPort | None) -> ModelWrapper:
    """A source model that takes what the port takes, so that the two can be compared."""
    if port is None:
        return source
    model, entry = copy.deepcopy(source), input_name(source)
    if port.scaling != Scaling():
        constants = port.scaling.divisor, *port.scaling.per_channel(sample_shape(model))
        tensors = [entry, *(f"lutmu_scaled_{step}" for step in range(len(constants)))]
        for node in model.graph.node:
            node.input[:] = [tensors[-1] if name == entry else name for name in node.input]
        for step, (kind, values) in enumerate(zip(("Div", "Sub", "Div"), constants, strict=True)):
            model.set_initializer(name := f"lutmu_scaling_{step}", np.asarray(values, np.float32))
            node = onnx.helper.make_node(kind, [tensors[step], name], [tensors[step + 1]], name)
            model.graph.node.insert(step, node)
            model.set_tensor_shape(node.output[0], model.get_tensor_shape(entry))
    model.set_tensor_datatype(entry, port.datatype)
    port.mark_built_in(model)
    return model
