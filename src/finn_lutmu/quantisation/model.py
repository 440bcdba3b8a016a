"""Turns a float ONNX model into a QONNX model, layer by layer, on samples."""

import numpy as np
import onnx
import torch
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.data.samples import Samples
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.constants import runnable
from finn_lutmu.graph.layers import QUANTISED_BITS
from finn_lutmu.graph.ops.base import Op
from finn_lutmu.graph.ops.standard import Convolution
from finn_lutmu.graph.rewriter import QONNX_DOMAIN
from finn_lutmu.graph.sweep import Emitter
from finn_lutmu.quantisation.calibration import calibrate
from finn_lutmu.quantisation.layers import IntegerLayer, fit_layers, grids_of_levels
from finn_lutmu.quantisation.ranges import Grid


def quantise_model(model: ModelWrapper, samples: Samples, bits: int) -> ModelWrapper:
    """Quantise the weights and activations of a float model, with no training.

    Weights get a scale for each output, and feature maps a step for each channel. The input keeps
    up to 8 bits and, if it is a vector, a range for each feature.

    Args:
        model: a perceptron, or a plain or residual CNN. It is left as it is.
        samples: its training inputs, shuffled. The first few thousand at most are used.
        bits: the width of weights and activations, from 2 to 8.

    Returns:
        A QONNX model with the same input, outputs and metadata.

    Raises:
        LutmuError: for a layer whose weights cannot be quantised.
    """
    graph = runnable(model)
    with torch.no_grad():
        grids, teacher = calibrate(graph, samples, bits)
        layers = fit_layers(graph, grids, teacher, samples, bits)
    quantised = _Writer(graph, grids, bits).run(layers)
    quantised.set_metadata_prop(QUANTISED_BITS, str(bits))
    return quantised


class _Writer(Emitter):
    def __init__(self, graph: BatchGraph, grids: dict[str, Grid], bits: int) -> None:
        self._graph, self._grids, self._bits = graph, grids, bits
        self.start(graph.model)
        self._bare = grids_of_levels(graph, grids)
        self._names: dict[str, str] = {}  # of the float graph's tensors, in the new one

    def run(self, layers: dict[Op, IntegerLayer]) -> ModelWrapper:
        graph, model = self._graph, self._graph.model
        if all(entry.domain != QONNX_DOMAIN for entry in model.model.opset_import):
            model.model.opset_import.append(onnx.helper.make_opsetid(QONNX_DOMAIN, 1))
        self._store(graph.input, graph.input)
        for op in graph.ops:
            if op in layers:
                self._store(op.outputs[0], self._layer(layers[op]))
            elif op.outputs[0] in self._bare and op.outputs[0] not in self._grids:
                inputs = [self._names.get(name, name) for name in op.node.input]
                self._names[op.outputs[0]] = self.emit_like(op, inputs)
            else:
                self.keep(op.node, list(map(self._real, op.node.input)))
                for name in op.outputs:
                    self._store(name, name)
        return self.finish([self._real(output.name) for output in model.graph.output])

    def _real(self, tensor: str) -> str:
        """With its own values, and not as levels."""
        name = self._names.get(tensor, tensor)
        if grid := self._bare.get(tensor):
            name = self.with_constant("Mul", name, grid.step.numpy())
        return name

    def _store(self, tensor: str, name: str) -> None:
        if grid := self._grids.get(tensor):
            if grid.offset.any():
                name = self.with_constant("Sub", name, grid.offset.numpy())
            if not grid.is_plain:
                name = self.with_constant("Div", name, grid.step.numpy())
            step = grid.step.numpy() if grid.is_plain else np.ones(())
            writer = self._graph.producer(tensor)
            source = writer.node.doc_string if writer else ""
            name = self._quantiser(
                name, step, grid.bits, signed=int(grid.signed), narrow=0, doc_string=source
            )
        self._names[tensor] = name

    def _quantiser(self, name: str, step: np.ndarray, bits: int, **attributes: int | str) -> str:
        constants = map(self.constant, (step, np.zeros(()), np.array(bits)))
        return self.emit(
            "Quant",
            [name, *constants],
            self.model.get_tensor_shape(name),
            domain=QONNX_DOMAIN,
            rounding_mode="ROUND",
            **attributes,
        )

    def _layer(self, layer: IntegerLayer) -> str:
        op, values = layer.op, self.constant((layer.levels * layer.step).numpy())
        weights = self._quantiser(values, layer.step.numpy(), self._bits, signed=1, narrow=1)
        inputs = [self._names[op.inputs[0]], weights]
        if isinstance(op, Convolution):
            sums = self.emit_like(op, inputs)
        else:
            sums = self.emit_for(op, "MatMul", inputs)
        return self.with_constant("Add", sums, layer.bias.numpy())
