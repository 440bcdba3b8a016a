"""`lutmu eval`"""

import time
from argparse import Namespace

from finn_lutmu.cli.arguments.data import data_path
from finn_lutmu.finn_compat import OP_DOMAIN
from finn_lutmu.graph.accuracy import accuracy, predict
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.datasets import (
    check_labels,
    evaluation_samples,
    warn_of_chance,
    warn_of_saturation,
)
from finn_lutmu.graph.model_files import load_model
from finn_lutmu.steps.trial_build import to_hardware_layers
from finn_lutmu.util.errors import LutmuError


def run(options: Namespace) -> int:
    if (path := data_path(options)) is None:
        raise LutmuError("eval needs samples to run the model on. Give --data.")
    model = load_model(options.model)
    if not any(node.domain.startswith(OP_DOMAIN) for node in model.graph.node):
        model = to_hardware_layers(model)  # as a build does for its base accuracy; and far faster
    graph = BatchGraph(model)
    samples = evaluation_samples(model, path, options.input_scale, bool(options.adapt_images))
    check_labels(graph, samples, str(path))
    warn_of_saturation(graph, samples, str(path))
    predict(graph, samples[:1])  # loads the compiled kernels, which is no part of the rate
    start = time.perf_counter()
    predicted, labels = predict(graph, samples), samples.labels
    rate = len(samples) / (time.perf_counter() - start)
    score = accuracy(predicted, labels)
    if labels is not None:
        warn_of_chance(predicted, labels, str(path))
    result = "no labels, so no accuracy" if score is None else f"accuracy {score:.2%}"
    print(f"{result} on {len(samples):,} samples ({rate:,.0f} samples/s)")
    return 0
