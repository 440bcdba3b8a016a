"""Replaces what skl2onnx writes around a model with ONNX's own ops, which FINN can run.

A classifier's one output is then its probabilities. The labels of its classes go to the metadata.
"""

import json
from typing import Any

import numpy as np
import onnx
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.graph.layers import CLASS_LABELS, source_name
from finn_lutmu.graph.rewriter import attribute_of, new_constant, remove_dead_nodes
from finn_lutmu.util.errors import LutmuError

_DOMAIN = "ai.onnx.ml"
_READOUTS = {"NONE": "Identity", "SOFTMAX": "Softmax", "LOGISTIC": "Sigmoid"}


def replace_ml_ops(model: ModelWrapper) -> None:
    """In place. Raises LutmuError for an estimator that is no network, such as a forest."""
    if any(node.domain == _DOMAIN for node in model.graph.node):
        _Sweep(model).run()


class _Sweep:
    def __init__(self, model: ModelWrapper) -> None:
        self._model = model
        self._nodes: list[onnx.NodeProto] = []
        self._labels: set[str] = set()  # the tensors that hold a label, or its number
        self._scores = ""

    def run(self) -> None:
        graph = self._model.graph
        for node in graph.node:
            if node.domain == _DOMAIN:
                self._replace(node)
            elif self._labels.intersection(node.input):
                self._labels.update(node.output)
            elif not self._replace_two_classes(node):
                self._nodes.append(onnx.NodeProto.FromString(node.SerializeToString()))
        names = [end.name for end in graph.output if end.name not in self._labels]
        for field in (graph.node, graph.output, graph.value_info):
            del field[:]
        graph.node.extend(self._nodes)
        graph.output.extend(map(onnx.helper.make_empty_tensor_value_info, names or [self._scores]))
        remove_dead_nodes(self._model)
        imports = self._model.model.opset_import
        kept = [(entry.domain, entry.version) for entry in imports if entry.domain != _DOMAIN]
        del imports[:]
        imports.extend(
            onnx.helper.make_opsetid(*entry) for entry in dict({"": 13}, **dict(kept)).items()
        )

    def _chain(self, node: onnx.NodeProto, source: str, *steps: Any, **last: Any) -> None:
        """Ops in a row, each a name or a name and its constant, that end in the node's output."""
        for place, (op_type, *constants) in enumerate(
            (step,) if isinstance(step, str) else step for step in steps
        ):
            kind = np.int64 if op_type == "Gather" else np.float32
            inputs = [source, *(new_constant(self._model, values, kind) for values in constants)]
            is_last = place == len(steps) - 1
            source = node.output[-1] + f"_{place}" * (not is_last)
            new = onnx.helper.make_node(op_type, inputs, [source], **(last if is_last else {}))
            new.name, new.doc_string = node.name, source_name(node)
            self._nodes.append(new)

    def _keep_labels(self, labels: Any, scores: str, tensor: str) -> None:
        texts = [one.decode() if isinstance(one, bytes) else str(one) for one in labels]
        self._model.set_metadata_prop(CLASS_LABELS, json.dumps(texts))
        self._labels.add(tensor)
        self._scores = scores

    def _replace(self, node: onnx.NodeProto) -> None:
        def stored(name: str, default: Any = None) -> Any:
            return attribute_of(node, name, default)

        source, readout = node.input[0], _READOUTS.get(stored("post_transform", "NONE"))
        match node.op_type:
            case "ZipMap" | "Imputer":  # data with missing values is refused
                self._chain(node, source, "Identity")
            case "Scaler":
                self._chain(node, source, ("Sub", stored("offset", 0)), ("Mul", stored("scale", 1)))
            case "Normalizer" if stored("norm") == "L1" and self._sums_to_one(source):
                self._chain(node, source, "Identity")
            case "Normalizer" if stored("norm") in ("L1", "L2"):
                self._chain(node, source, "LpNormalization", axis=1, p=int(stored("norm")[1]))
            case "ArrayFeatureExtractor" if (labels := self._constant(source)) is not None:
                ranking = self._model.find_producer(node.input[1])
                self._keep_labels(labels.ravel().tolist(), ranking.input[0], node.output[0])
            case "ArrayFeatureExtractor" if (columns := self._constant(node.input[1])) is not None:
                self._chain(node, source, ("Gather", columns.ravel()), axis=1)
            case "LinearClassifier" | "LinearRegressor" if readout:
                labels = stored("classlabels_ints") or stored("classlabels_strings")
                bias = stored("intercepts") or [0] * stored("targets", 1)
                weights = np.reshape(stored("coefficients"), (len(bias), -1)).T
                self._chain(node, source, ("MatMul", weights), ("Add", bias), readout)
                if labels:
                    self._keep_labels(labels, node.output[1], node.output[0])
            case _:
                raise LutmuError(
                    f"node {source_name(node)} is no part of a network that builds. Export a "
                    "perceptron or a linear model, with no more than scalers before it."
                )

    def _constant(self, name: str) -> np.ndarray | None:
        return self._model.get_initializer(name)

    def _sums_to_one(self, tensor: str) -> bool:
        """A linear classifier of two classes gives the sigmoids of a score and of its negative."""
        node = self._model.find_producer(tensor)
        if node is None or node.op_type != "LinearClassifier":
            return False
        is_binary = len(attribute_of(node, "intercepts")) == 2
        readout = attribute_of(node, "post_transform")
        return readout == "SOFTMAX" or (readout == "LOGISTIC" and is_binary)

    def _replace_two_classes(self, node: onnx.NodeProto) -> bool:
        """(1 - p, p) for p = sigmoid(z) is the softmax of (-z / 2, z / 2), which are scores."""
        if node.op_type != "Concat" or len(node.input) != 2:
            return False
        rest, share = map(self._model.find_producer, node.input)
        if not (rest and share and (rest.op_type, share.op_type) == ("Sub", "Sigmoid")):
            return False
        if rest.input[1] != node.input[1] or not np.all(self._constant(rest.input[0]) == 1):
            return False
        self._chain(node, share.input[0], ("MatMul", [[-0.5, 0.5]]), "Softmax", axis=1)
        return True
