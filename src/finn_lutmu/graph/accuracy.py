"""Turns a graph's outputs into classes, and scores them."""

import numpy as np

from finn_lutmu.data.samples import Samples
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.ops import plain_type
from finn_lutmu.util.progress import track

# Ops at the end of a classifier that leave the ranking of its scores as it is.
_READOUTS = {"LabelSelect", "TopK", "ArgMax", "Softmax", "HWSoftmax", "LogSoftmax", "Sigmoid"}


def score_tensor(graph: BatchGraph) -> str:
    """The tensor with a score for each class, or one score whose sign is the class."""
    tensor = graph.output
    while (node := graph.model.find_producer(tensor)) and plain_type(node) in _READOUTS:
        tensor = node.input[0]
    return tensor


def class_count(graph: BatchGraph) -> int:
    return max(2, int(np.prod(graph.model.get_tensor_shape(score_tensor(graph)))))


def classes_of(scores: np.ndarray) -> np.ndarray:
    scores = scores.reshape(len(scores), -1)
    return scores.argmax(axis=1) if scores.shape[1] > 1 else (scores[:, 0] > 0).astype(np.int64)


def predict_scores(graph: BatchGraph, samples: Samples, description: str = "Running") -> np.ndarray:
    tensor = score_tensor(graph)
    starts = track(range(0, len(samples), graph.batch_size), description)
    batches = (samples.inputs(slice(start, start + graph.batch_size)) for start in starts)
    return np.concatenate([graph(x, tensor).reshape(len(x), -1) for x in batches])


def predict(graph: BatchGraph, samples: Samples) -> np.ndarray:
    return classes_of(predict_scores(graph, samples, "Evaluating"))


def accuracy(predicted: np.ndarray, labels: np.ndarray | None) -> float | None:
    return None if labels is None else float(np.mean(predicted == labels))
