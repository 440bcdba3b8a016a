"""Rebuilds a graph node by node, in one sweep. Passes that move ops across forks use it."""

import math
from collections.abc import Iterable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import onnx
from qonnx.core.datatype import BaseDataType
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.transformation.base import Transformation
from qonnx.transformation.general import RemoveUnusedTensors
from qonnx.transformation.infer_datatypes import InferDataTypes
from qonnx.transformation.infer_shapes import InferShapes

from finn_lutmu.finn_compat import OP_DOMAIN
from finn_lutmu.graph.ops import describe
from finn_lutmu.graph.ops.base import Op
from finn_lutmu.graph.rewriter import attributes_of, new_constant, remove_dead_nodes

T = TypeVar("T")
IN_FINN: dict[str, Any] = {"domain": OP_DOMAIN, "backend": "fpgadataflow"}


def to_channels_last(rank: int = 4) -> list[int]:
    return [0, *range(2, rank), 1]


def to_channels_first(rank: int = 4) -> list[int]:
    return [0, rank - 1, *range(1, rank - 1)]


class Emitter:
    """The nodes that are emitted from `start` on replace all of the graph's own at `finish`."""

    def start(self, model: ModelWrapper) -> None:
        self.model, self.nodes = model, list[onnx.NodeProto]()

    def constant(self, values: np.ndarray, datatype: BaseDataType | None = None) -> str:
        name = new_constant(self.model, values)
        if datatype is not None:
            self.model.set_tensor_datatype(name, datatype)
        return name

    def emit(self, op_type: str, inputs: list[str], shape: list[int], **attributes: Any) -> str:
        """Add a node with one output, and return that. qonnx's ops need their inputs' shapes."""
        output = self.model.make_new_valueinfo_name()
        self.model.set_tensor_shape(output, shape)
        self.nodes.append(onnx.helper.make_node(op_type, inputs, [output], **attributes))
        return output

    def emit_for(self, op: Op, op_type: str, inputs: list[str], **settings: Any) -> str:
        """A node that messages call by this op's name. By default it gives the same shape."""
        own = {"shape": op.output_shape, "name": op.node.name, "doc_string": op.node.doc_string}
        return self.emit(op_type, inputs, **own | settings)

    def emit_like(self, op: Op, inputs: list[str], **changes: Any) -> str:
        own = {"op_type": op.node.op_type, "domain": op.node.domain, **attributes_of(op.node)}
        return self.emit_for(op, inputs=inputs, **own | changes)

    def emit_on(self, op: Op, source: str, **changes: Any) -> str:
        """The same op, on another first input."""
        return self.emit_like(op, [source, *op.node.input[1:]], **changes)

    def with_constant(
        self, op_type: str, tensor: str, values: Any, datatype: BaseDataType | None = None
    ) -> str:
        inputs = [tensor, self.constant(np.atleast_1d(values), datatype)]
        return self.emit(op_type, inputs, self.model.get_tensor_shape(tensor))

    def transpose(self, tensor: str, order: list[int]) -> str:
        shape = self.model.get_tensor_shape(tensor)
        return self.emit("Transpose", [tensor], [shape[axis] for axis in order], perm=order)

    def flatten(self, tensor: str) -> str:
        return self.emit("Flatten", [tensor], [1, math.prod(self.model.get_tensor_shape(tensor))])

    def keep(self, node: onnx.NodeProto, inputs: Iterable[str]) -> None:
        """Add a node as it is, with its own outputs."""
        kept = onnx.NodeProto.FromString(node.SerializeToString())
        kept.input[:] = inputs
        self.nodes.append(kept)

    def finish(self, outputs: list[str]) -> ModelWrapper:
        """`outputs` are the tensors that now hold the graph's outputs."""
        model, graph = self.model, self.model.graph
        names = {new: old.name for new, old in zip(outputs, graph.output, strict=True)}
        for node in self.nodes:
            node.input[:] = [names.get(name, name) for name in node.input]
            node.output[:] = [names.get(name, name) for name in node.output]
        del graph.node[:]
        graph.node.extend(self.nodes)
        remove_dead_nodes(model)
        for step in (RemoveUnusedTensors(), InferShapes(), InferDataTypes()):
            model = model.transform(step, make_deepcopy=False)
        return model


class Sweep(Emitter, Transformation, Generic[T]):
    """A T says what has become of a tensor of the old graph. At its simplest, it is a new name."""

    def start(self, model: ModelWrapper) -> None:
        super().start(model)
        self.values: dict[str, T] = {}
        self._written: dict[str, str] = {}

    def rewrite(self, op: Op) -> T | None:
        """Emit what takes the op's place, and return its output. With None, the op is kept."""
        raise NotImplementedError

    def write(self, value: T) -> str:
        """Emit what makes the old tensor of this value."""
        return str(value)

    def as_it_was(self, tensor: str) -> str:
        if tensor in self.values and tensor not in self._written:
            self._written[tensor] = self.write(self.values[tensor])
        return self._written.get(tensor, tensor)

    def apply(self, model: ModelWrapper) -> tuple[ModelWrapper, bool]:
        self.start(model)
        for node in model.graph.node:
            if (result := self.rewrite(describe(model, node))) is None:
                self.keep(node, list(map(self.as_it_was, node.input)))
            else:
                self.values[node.output[0]] = result
        return self.finish([self.as_it_was(end.name) for end in model.graph.output]), False


class Moved(NamedTuple):
    """A tensor in another layout than it had."""

    tensor: str
    old_shape: list[int]


class LayoutSweep(Sweep[Moved | str]):
    """Runs ops in another layout, and converts a tensor only for the nodes that need that."""

    def start(self, model: ModelWrapper) -> None:
        super().start(model)
        self._converted: dict[str, str] = {}

    def move(self, tensor: str) -> str:
        """Emit what brings a tensor to the other layout."""
        raise NotImplementedError

    def move_back(self, moved: Moved) -> str:
        raise NotImplementedError

    def write(self, value: Moved | str) -> str:
        return self.move_back(value) if isinstance(value, Moved) else value

    def has_moved(self, *tensors: str) -> bool:
        """Whether any of these exists in the other layout."""
        return any(isinstance(self.values.get(t), Moved) or t in self._converted for t in tensors)

    def moved(self, tensor: str) -> str:
        if isinstance(value := self.values.get(tensor), Moved):
            return value.tensor
        if tensor not in self._converted:
            self._converted[tensor] = self.move(self.as_it_was(tensor))
        return self._converted[tensor]
