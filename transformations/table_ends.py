"""Passes on the host's two ends of a network that reads a table."""

import numpy as np
import onnx
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.transformation.general import RemoveUnusedTensors

from finn_lutmu.config import LutmuConfig
from finn_lutmu.custom_op.columns import Columns, columns_node, type_of
from finn_lutmu.data.samples import Dataset
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.ops.elementwise import Thresholding
from finn_lutmu.tasks import detection
from finn_lutmu.tasks.input_scaling import first_of
from finn_lutmu.tasks.outputs import class_count, predict_scores, readout_of, score_tensor
from finn_lutmu.util.errors import LutmuError

_ROUNDED_OTHERWISE = 1e-4  # the share of values that float32 may put on a threshold's other side


def with_table_port(model: ModelWrapper, data: Dataset) -> ModelWrapper:
    """Evenly spaced thresholds on a float input are a scale and an offset, so the host takes them
    over, and the port takes their levels. Any other network stays as it is.
    """
    graph = BatchGraph(model)
    first, *others = (op for op in graph.ops if graph.input in op.inputs)
    is_row = len(data.train.shape) == 1 and not first.reads_integers
    if others or not (data.names.features and is_row and isinstance(first, Thresholding)):
        return model
    activation = first.activation
    (lowest, highest), steps = (
        np.sort(activation.thresholds).T[[0, -1]],
        activation.thresholds.shape[1],
    )
    if not (highest > lowest).all():
        return model
    ends = {"low": activation.bias, "high": activation.bias + steps, "missing": activation.bias}
    columns = [
        {"bits": activation.datatype.bitwidth(), **ends}
        | {
            "offset": float(np.float32(low - (1 + activation.bias) * step)),
            "scale": float(np.float32(1 / step)),
        }
        for low, step in zip(lowest, (highest.astype(float) - lowest) / (steps - 1), strict=True)
    ]
    node, x = columns_node(columns, graph.input, first.outputs[0]), first_of(data.train).inputs()
    differing = np.mean(Columns(node)(x) != activation(x))
    if type_of(columns) != activation.datatype or differing > _ROUNDED_OTHERWISE:
        return model
    first.node.CopyFrom(node)
    return model.transform(RemoveUnusedTensors(), make_deepcopy=False)


def check_rate_can_be_set(model: ModelWrapper, data: Dataset, config: LutmuConfig) -> None:
    if config.positive_class is not None:
        detection.positive_class(data, config)
    if config.max_false_positive_rate is None:
        return
    detection.allowed_alarms(data, config, class_count(graph := BatchGraph(model)))
    if (readout := readout_of(graph, graph.output)) and readout.gives_classes:
        raise LutmuError(
            "max_false_positive_rate needs scores, and the model gives only the class. Export it "
            "without its last TopK or ArgMax."
        )


def set_threshold(model: ModelWrapper, data: Dataset, config: LutmuConfig) -> None:
    """Shift the scores of two classes, in place, so that they keep `max_false_positive_rate`."""
    graph = BatchGraph(model)
    scores, values = score_tensor(graph), predict_scores(graph, data.validation)
    shift = detection.threshold_shift(values, data, config)
    if np.array_equal(detection.margins(values, 1) > 0, detection.margins(values + shift, 1) > 0):
        return
    producer = model.find_producer(scores)
    model.set_initializer(constant := model.make_new_valueinfo_name(), shift.astype(np.float32))
    producer.output[0] = before = model.make_new_valueinfo_name()
    model.set_tensor_shape(before, model.get_tensor_shape(scores))
    model.set_tensor_datatype(before, model.get_tensor_datatype(scores))
    model.set_tensor_datatype(scores, None)
    node = onnx.helper.make_node("Add", [before, constant], [scores], "Add_threshold")
    model.graph.node.insert(list(model.graph.node).index(producer) + 1, node)
