"""Reads a matrix layer's form off its node."""

import math
from dataclasses import fields, replace

import numpy as np
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu.design.form import Axis, ExactForm, TableForm
from finn_lutmu.graph.axes import axes_of
from finn_lutmu.graph.layers import notes_of
from finn_lutmu.graph.ops import is_a
from finn_lutmu.graph.ops.matrix import ExactLayer, LookupLayer, MatrixOp
from finn_lutmu.graph.ops.spatial import WindowGenerator
from finn_lutmu.unit.shape import UnitShape


def form_of(layer: MatrixOp) -> ExactForm | TableForm:
    """Of an ExactLayer or a LookupLayer, whether specialised or not."""
    if isinstance(layer, ExactLayer):
        return exact_form(layer)
    assert isinstance(layer, LookupLayer)
    shape = shape_of(layer)
    return TableForm(**{field.name: getattr(shape, field.name) for field in fields(TableForm)})


def shape_of(layer: LookupLayer) -> UnitShape:
    """With its window, and the folding that the options have fixed."""
    shape, notes = getCustomOp(layer.node).unit_shape(), notes_of(layer.node)
    return replace(
        shape,
        window=_window_of(layer),
        density=shape.reads / (shape.codebooks * shape.outputs),
        fixed_S=notes.get("fixed_S", 0),
        fixed_E=notes.get("fixed_E", 0),
    )


def exact_form(layer: ExactLayer) -> ExactForm:
    weights = layer.constant(layer.WEIGHTS) if len(layer.inputs) == 1 else np.ones(1)
    return ExactForm(
        inputs=layer.attribute("MW"),
        outputs=layer.attribute("MH"),
        vectors=math.prod(layer.attribute("numInputVectors", [1])),
        input_bits=layer.input_type.bitwidth(),
        output_bits=layer.model.get_tensor_datatype(layer.outputs[0]).bitwidth(),
        threshold_steps=layer.activation.thresholds.shape[1] if layer.activation else 0,
        window=_window_of(layer),
        density=1.0 if layer.counts_bits else np.count_nonzero(weights) / weights.size,
        weight_bits=layer.weight_type.bitwidth(),
        narrow=bool(weights.min() > -(2 ** (layer.weight_type.bitwidth() - 1))),
    )


def _window_of(layer: MatrixOp) -> tuple[Axis, Axis] | None:
    before = layer.model.find_producer(layer.inputs[0])
    is_whole = layer.model.get_tensor_shape(layer.inputs[0])[-1] == layer.attribute("MW")
    slides = before is not None and is_a(before, WindowGenerator) and is_whole
    return axes_of(layer.model, before) if slides else None
