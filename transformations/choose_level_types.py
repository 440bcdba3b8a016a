"""Gives each activation a datatype that FINN's hardware computes rightly with."""

import numpy as np
import onnx
from qonnx.core.datatype import DataType
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.graph.batches import input_name
from finn_lutmu.graph.ops import class_of, describe, is_a
from finn_lutmu.graph.ops.base import Op
from finn_lutmu.graph.ops.elementwise import Arithmetic
from finn_lutmu.graph.ops.quantisers import MultiThreshold, farthest_beside
from finn_lutmu.graph.ops.source_only import ChannelsLastMaxPool, Im2Col, XnorProduct
from finn_lutmu.graph.ops.standard import Convolution, MaxPool, Normalisation, PlainProduct
from finn_lutmu.graph.rewriter import QONNX_DOMAIN, attribute_of, integer_type
from finn_lutmu.graph.sweep import Sweep


class ChooseLevelTypes(Sweep[str]):
    """Results stay the same. Apply it before AbsorbScales.

    One bit cannot hold -1, 1 and the 0 of padding, and FINN multiplies single bits only as -1 and
    1 in a dense layer. So an activation of two levels is BIPOLAR where that works, and takes two
    bits elsewhere. Thresholds are filled up to their type's range, as FINN's units need.
    """

    def __init__(self, fused_thresholds: bool = True) -> None:
        super().__init__()
        self._fused = fused_thresholds

    def start(self, model: ModelWrapper) -> None:
        """FINN would change a bipolar input to 0 and 1, and leave the caller to find out."""
        super().start(model)
        if model.get_tensor_datatype(name := input_name(model)) != DataType["BIPOLAR"]:
            return
        if (layer := _sole_dense_reader(model, name)) is None or _has_bipolar_weights(model, layer):
            layout = {2: "NC", 3: "NCW", 4: "NCHW"}[len(model.get_tensor_shape(name))]
            node = onnx.helper.make_node(
                "MultiThreshold", [name], [name], domain=QONNX_DOMAIN, data_layout=layout
            )
            signs = describe(model, node)
            self.values[name] = self._two_levels(signs, np.zeros((1, 1)), -1, layer is not None)

    def rewrite(self, op: Op) -> str | None:
        if not isinstance(op, MultiThreshold):
            return None
        model, thresholds = self.model, op.constant(1)
        step, lowest = op.attribute("out_scale", 1.0), op.attribute("out_bias", 0.0)
        if thresholds.shape[1] == 1 and (lowest, step) in ((-1, 2), (0, 1)):
            if is_a(layer := _sole_dense_reader(model, op.outputs[0]), XnorProduct):
                return None
            is_fused = self._fused and _ends_a_layer(model, op.node)
            one_bit = layer is not None and (_has_bipolar_weights(model, layer) or is_fused)
            return self._two_levels(op, thresholds, int(lowest), one_bit)
        return self._filled(op, thresholds, int(lowest)) if step == 1 and lowest % 1 == 0 else None

    def _two_levels(self, op: Op, thresholds: np.ndarray, low: int, one_bit: bool) -> str:
        """The levels are `low`, which is 0 or -1, and 1."""
        if not one_bit:
            return self._filled(op, np.repeat(thresholds, 1 - low, axis=1), low)
        inputs = [self.as_it_was(op.source), self.constant(thresholds)]
        signs = self.emit_like(op, inputs, out_scale=2.0, out_bias=-1.0, out_dtype="BIPOLAR")
        return signs if low else self.with_constant("Mul", self.with_constant("Add", signs, 1), 0.5)

    def _filled(self, op: Op, thresholds: np.ndarray, lowest: int) -> str:
        highest = lowest + thresholds.shape[1]
        kind = integer_type(lowest, highest)
        narrow = kind.signed() and (lowest, highest) == (kind.min() + 1, kind.max())
        below, above = (0, 0) if narrow else (lowest - int(kind.min()), int(kind.max()) - highest)
        far = farthest_beside(thresholds)
        full = np.pad(thresholds, ((0, 0), (below, above)), constant_values=(-far, far))
        changes = {"out_scale": 1.0, "out_bias": float(lowest - below), "out_dtype": kind.name}
        return self.emit_like(op, [self.as_it_was(op.source), self.constant(full)], **changes)


def _has_bipolar_weights(model: ModelWrapper, layer: onnx.NodeProto) -> bool:
    return model.get_tensor_datatype(layer.input[1]) == DataType["BIPOLAR"]


def _is_dense(model: ModelWrapper, node: onnx.NodeProto) -> bool:
    if not is_a(node, Convolution, PlainProduct, XnorProduct):
        return False
    depthwise = attribute_of(node, "group", 1) > 1 or model.get_tensor_sparsity(node.input[1])
    return model.get_tensor_datatype(node.input[1]).is_integer() and not depthwise


def _keeps_one_bit(model: ModelWrapper, node: onnx.NodeProto) -> bool:
    if isinstance(op := describe(model, node), Arithmetic):
        return op.multiplies
    return class_of(node).moves_values or is_a(node, MaxPool, ChannelsLastMaxPool, Im2Col)


def _is_scale_or_bias(model: ModelWrapper, node: onnx.NodeProto) -> bool:
    op = describe(model, node)
    return op.is_affine if isinstance(op, Arithmetic) else isinstance(op, Normalisation)


def _sole_dense_reader(model: ModelWrapper, tensor: str) -> onnx.NodeProto | None:
    """The dense layer that alone reads these values, with no padding on the way."""
    outputs = {output.name for output in model.graph.output}
    while tensor not in outputs and len(readers := model.find_consumers(tensor)) == 1:
        node = readers[0]
        pads = attribute_of(node, "pads") or attribute_of(node, "pad_amount", [])
        if any(pads) or "SAME" in attribute_of(node, "auto_pad", ""):
            break
        if _is_dense(model, node):
            return node
        if not _keeps_one_bit(model, node):
            break
        tensor = node.output[0]
    return None


def _ends_a_layer(model: ModelWrapper, node: onnx.NodeProto) -> bool:
    """Whether FINN will fuse these thresholds into a dense layer."""
    while (before := model.find_producer(node.input[0])) and not model.is_fork_node(before):
        if not _is_scale_or_bias(model, before) or model.is_join_node(before):
            return _is_dense(model, before)
        node = before
    return False
