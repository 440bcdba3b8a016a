"""A FINN graph as a PyTorch module. In evaluation mode it gives the graph's own integers."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.transformation.infer_datatypes import InferDataTypes
from torch import Tensor, nn

from finn_lutmu.finetune.layers import TwinExactLayer, TwinLayer, TwinThresholding
from finn_lutmu.finetune.lookup_layer import TwinLookupLayer
from finn_lutmu.finetune.tuning import Tuning
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.channels import drop_unread_channels
from finn_lutmu.graph.ops.base import Op
from finn_lutmu.graph.ops.elementwise import Thresholding, clip_unsigned_thresholds
from finn_lutmu.graph.ops.matrix import ExactLayer, LookupLayer, MatrixOp
from finn_lutmu.graph.ops.spatial import Pool, WindowGenerator
from finn_lutmu.graph.windows import Value, Windows, unfolded
from finn_lutmu.tasks.outputs import task_tensors
from finn_lutmu.training.optimiser import Trained
from finn_lutmu.training.staircase import MOMENTUM
from finn_lutmu.util.errors import LutmuError

StandIns = dict[type[Op], Callable[[Any, Tuning], TwinLayer]]
_STAND_INS: StandIns = {
    ExactLayer: TwinExactLayer,
    LookupLayer: TwinLookupLayer,
    Thresholding: TwinThresholding,
}


def _downstream_of(ops: list[Op], kind: type[Op]) -> list[Op]:
    """The ops of this kind, and all that depend on one."""
    reached: list[Op] = []
    tensors: set[str] = set()
    for op in ops:
        if isinstance(op, kind) or tensors.intersection(op.inputs):
            reached.append(op)
            tensors.update(op.outputs)
    return reached


def trained_tensors(graph: BatchGraph, task: str) -> list[str]:
    """The task's tensors or, where the host's last ops pass no gradient, what goes into them."""
    tensors = []
    for tensor in task_tensors(graph, task):
        ops = graph.ops_for([tensor])
        layers = graph.ops_for(op.outputs[0] for op in ops if isinstance(op, MatrixOp))
        stops = [op for op in ops if op not in layers and not op.differentiable]
        stops = [op for op in _downstream_of(ops, MatrixOp) if op in stops]
        tensors.append(stops[0].inputs[0] if stops else tensor)
    return tensors


def trainable_ops(graph: BatchGraph, task: str = "classes") -> list[Op]:
    """The ops that gradients reach. What lies before an op that stops them stays as it is."""
    ops = graph.ops_for(trained_tensors(graph, task))
    for op in _downstream_of(ops, LookupLayer):
        if not op.differentiable:
            raise LutmuError(
                f"node {op.node.name} is of the type {op.node.op_type}, which training cannot pass "
                "through. Set epochs to 0, or keep the layers before it exact."
            )
    stopped = graph.ops_for(name for op in ops if not op.differentiable for name in op.outputs)
    return [op for op in _downstream_of(ops, MatrixOp) if op not in stopped]


def _on_cpu(op: Op) -> Callable[..., Any]:
    """Run an op that is not trained as the graph does, wherever the batch is."""

    def moved(value: Value, device: torch.device) -> Value:
        return (
            value.over(value.image.to(device)) if isinstance(value, Windows) else value.to(device)
        )

    def run(*values: Value) -> Any:
        device = (values[0].image if isinstance(values[0], Windows) else values[0]).device
        results = op.run(*(moved(value, torch.device("cpu")) for value in values))
        if isinstance(results, tuple):
            return tuple(moved(result, device) for result in results)
        return moved(results, device)

    return run


def _tunings(ops: list[Op], tuning: Tuning) -> dict[Op, Tuning]:
    slower = replace(
        tuning,
        weight_rate=tuning.weight_rate * tuning.exact_share,
        norm_rate=tuning.norm_rate * tuning.exact_share,
    )
    tunings = {op: tuning if isinstance(op, LookupLayer) else slower for op in ops}
    if ops and isinstance(last := ops[-1], ExactLayer) and not last.activation:
        # No normalisation follows, so a step moves its sums as far as the layer is wide.
        share = min(1.0, tuning.score_inputs / len(last.constant(last.WEIGHTS)))
        tunings[last] = replace(slower, weight_rate=slower.weight_rate * share)
    return tunings


def _own_max_pool(graph: BatchGraph, op: Op) -> Op | None:
    """The max pool that alone reads this op's output, through its sliding window."""
    for kind in (WindowGenerator, Pool):
        readers = [other for other in graph.ops if op.outputs[0] in other.inputs]
        if len(readers) != 1 or not isinstance(op := readers[0], kind):
            return None
    return op if op.attribute("Function") == "MaxPool" else None


def _pooled_first(pool: Op, activation: nn.Module) -> Callable[[Value], Tensor]:
    """Thresholds keep the order of values, so they can follow the pool and see fewer of them.
    The gradient then goes to the largest sum, and not to the first of several equal levels.
    """
    return lambda sums: activation(pool.run(sums))


class Twin(nn.Module):
    """Runs a pruned copy of the model, so columns that pruning will drop cost nothing.

    The first batch in training mode calibrates it. `stand_ins` replace the usual layers.
    """

    shrinks = False  # if it does, earlier epochs have a larger network, and cannot be kept

    def __init__(
        self,
        model: ModelWrapper,
        tuning: Tuning | None = None,
        task: str = "classes",
        stand_ins: StandIns | None = None,
    ) -> None:
        super().__init__()
        self.tuning, self._whole, pruned = tuning or Tuning(), model, copy.deepcopy(model)
        self._selections = drop_unread_channels(pruned)
        self.graph = BatchGraph(pruned)
        self.tensors, trainable = trained_tensors(self.graph, task), trainable_ops(self.graph, task)
        trained = [op for op in trainable if type(op) in _STAND_INS]
        kinds = _STAND_INS | (stand_ins or {})
        tunings = _tunings(trained, self.tuning)
        self._layers = {op: kinds[type(op)](op, tunings[op]) for op in trained}
        self.layers = nn.ModuleList(self._layers.values())
        self._runners: dict[Op, Callable[..., Any]] = {
            op: self._layers.get(op, op.run) if op in trainable else _on_cpu(op)
            for op in self.graph.ops
        }
        for op, layer in self._layers.items():
            if layer.activation and (pool := _own_max_pool(self.graph, op)):
                self._runners[op] = layer.sums
                self._runners[pool] = _pooled_first(pool, layer.activation)

    def trace(self, x: Tensor, tensors: list[str]) -> list[Tensor]:
        return list(map(unfolded, self.graph.trace(x, tensors, self._runners.__getitem__)))

    def layers_for(self, tensors: list[str]) -> list[TwinLayer]:
        return [self._layers[op] for op in self.graph.ops_for(tensors) if op in self._layers]

    def channels_of(self, tensor: str) -> np.ndarray:
        """Those of the unpruned tensor that the twin computes."""
        width, selection = self._whole.get_tensor_shape(tensor)[-1], self._selections.get(tensor)
        return selection.along(width) if selection else np.arange(width)

    def outputs(self, x: Tensor, tensors: list[str] | None = None) -> list[Tensor]:
        """(batch, values) of each of these tensors, or of those that are trained."""
        return [value.reshape(len(x), -1) for value in self.trace(x, tensors or self.tensors)]

    def forward(self, x: Tensor) -> Tensor:
        return self.outputs(x)[0]

    def rates(self) -> list[Trained]:
        return [pair for layer in self._layers.values() for pair in layer.rates()]

    def constrain(self) -> None:
        for layer in self._layers.values():
            layer.constrain()

    @torch.no_grad()
    def settle(self, batches: Iterable[Tensor]) -> None:
        """Take the normalisations' statistics afresh, as the running ones lag behind the rest."""
        activations = [layer.activation for layer in self._layers.values() if layer.activation]
        self.train()
        for count, x in enumerate(batches, 1):
            for activation in activations:
                activation.momentum = 1 / count
            self(x)
        for activation in activations:
            activation.momentum = MOMENTUM
        self.eval()

    def identity(self) -> list[object]:
        """What tells its training from another's, beside its parameters."""
        return []

    def export(self) -> ModelWrapper:
        """A copy of the unpruned model with the trained parameters."""
        model = copy.deepcopy(self._whole)
        for op, whole in zip(self.graph.ops, BatchGraph(model).ops, strict=True):
            if op in self._layers:
                self._layers[op].write_back(whole, self.channels_of(op.outputs[0]))
        model = model.transform(InferDataTypes())
        clip_unsigned_thresholds(model)
        return model
