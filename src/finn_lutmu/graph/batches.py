"""Runs a FINN graph on many samples at once, with the results of `execute_onnx`."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from qonnx.core.modelwrapper import ModelWrapper
from torch import Tensor

from finn_lutmu.graph.ops import describe
from finn_lutmu.graph.ops.base import Op
from finn_lutmu.graph.ops.spatial import WindowGenerator
from finn_lutmu.graph.windows import Value, unfolded

_BATCH_ELEMENTS = 2**21  # in the largest tensor: enough to hide Python, small enough to cache
_HUGE_ELEMENTS = 2**24  # such as the windows of a video frame


def input_name(model: ModelWrapper) -> str:
    constants = {tensor.name for tensor in model.graph.initializer}
    return next(tensor.name for tensor in model.graph.input if tensor.name not in constants)


def sample_shape(model: ModelWrapper) -> tuple[int, ...]:
    return tuple(model.get_tensor_shape(input_name(model))[1:])


class BatchGraph:
    """A snapshot: make a new one after changing the model."""

    def __init__(self, model: ModelWrapper) -> None:
        self.model = model
        self.ops = [describe(model, node) for node in model.graph.node]
        self.input = input_name(model)
        self.output = model.graph.output[0].name
        tensors = [self.input, *(name for op in self.ops for name in op.outputs)]
        sizes = {name: np.prod(model.get_tensor_shape(name)) for name in tensors}
        fewest = 4 if max(sizes.values()) < _HUGE_ELEMENTS else 1
        windows = {op.outputs[0] for op in self.ops if isinstance(op, WindowGenerator)}
        largest = max(sizes[name] for name in sizes.keys() - windows)  # those are only views
        self.batch_size = int(np.clip(_BATCH_ELEMENTS // largest, fewest, 512))

    def producer(self, tensor: str) -> Op | None:
        return next((op for op in self.ops if tensor in op.outputs), None)

    def ops_for(self, tensors: Iterable[str], known: Iterable[str] = ()) -> list[Op]:
        """The ops that these tensors depend on, in order, from the `known` tensors on."""
        wanted, needed = set(tensors), []
        for op in reversed(self.ops):
            if wanted.intersection(op.outputs).difference(known):
                wanted.update(op.inputs)
                needed.append(op)
        return needed[::-1]

    def trace(
        self,
        x: Tensor,
        tensors: Sequence[str],
        runner: Callable[[Op], Callable[..., Any]] = lambda op: op.run,
        known: dict[str, Value] | None = None,
    ) -> list[Value]:
        """The named tensors for a batch. `runner` can put something else in an op's place."""
        values: dict[str, Value] = {self.input: x, **(known or {})}
        ops = self.ops_for(tensors, values)
        last_reader = {name: op for op in ops for name in op.inputs}
        for op in ops:
            operands = [values[name] for name in op.inputs]
            results = runner(op)(*(operands if op.takes_windows else map(unfolded, operands)))
            results = results if isinstance(results, tuple) else (results,)
            values.update(zip(op.outputs, results, strict=True))
            for name in set(op.inputs).difference(tensors):
                if last_reader[name] is op:
                    del values[name]
        return [values[name] for name in tensors]

    def __call__(self, x: np.ndarray, tensor: str | None = None) -> np.ndarray:
        """The graph's output, or another tensor, for a batch of samples."""
        batch = torch.from_numpy(np.array(x, np.float32))
        return unfolded(self.trace(batch, [tensor or self.output])[0]).numpy()
