"""Runs one ONNX node on one sample's arrays, whatever its op."""

from collections.abc import Mapping

import numpy as np
import onnx
import onnxruntime
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.core.onnx_exec import execute_node

STANDARD_DOMAINS = ("", "ai.onnx")


def opset_of(model: ModelWrapper, domain: str = "") -> int:
    domains = STANDARD_DOMAINS if domain in STANDARD_DOMAINS else (domain,)
    return next((entry.version for entry in model.model.opset_import if entry.domain in domains), 1)


class SingleNode:
    """qonnx starts a new onnxruntime session for each call. This keeps the first."""

    def __init__(self, model: ModelWrapper, node: onnx.NodeProto) -> None:
        self._model, self._node = model, node
        self._session: onnxruntime.InferenceSession | None = None

    def __call__(self, inputs: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """The node's named outputs. `inputs` has all its inputs, constants included."""
        node = self._node
        outputs = [name for name in node.output if name]
        if node.domain in STANDARD_DOMAINS:
            self._session = self._session or self._start(inputs, outputs)
            return self._session.run(outputs, dict(inputs))
        shapes = {name: self._model.get_tensor_shape(name) or () for name in outputs}
        context = {**inputs, **{name: np.zeros(shapes[name], np.float32) for name in outputs}}
        opset = opset_of(self._model, node.domain)
        execute_node(node, context, self._model.graph, opset_version=opset)
        return [np.asarray(context[name], np.float32) for name in outputs]

    def _start(
        self, inputs: Mapping[str, np.ndarray], outputs: list[str]
    ) -> onnxruntime.InferenceSession:
        helper = onnx.helper
        typed = [
            helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(x.dtype), x.shape)
            for name, x in inputs.items()
        ]
        results = [helper.make_empty_tensor_value_info(name) for name in outputs]
        model = helper.make_model(
            helper.make_graph([self._node], "one node", typed, results),
            opset_imports=[helper.make_opsetid("", opset_of(self._model))],
            ir_version=8,
        )
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 4
        return onnxruntime.InferenceSession(model.SerializeToString(), options)
