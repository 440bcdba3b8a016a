"""Puts one LUT-MU, whose trees are grown for the task, in place of all of a network's layers."""

import copy
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import onnx
from qonnx.core.datatype import BaseDataType
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.transformation.general import GiveUniqueNodeNames, RemoveUnusedTensors
from qonnx.transformation.infer_datatypes import InferDataTypes
from scipy.special import expit, softmax

from finn_lutmu.config import LutmuConfig, filled_in, options_of_layer
from finn_lutmu.custom_op.columns import Column, columns_node, spare_bits, type_of
from finn_lutmu.custom_op_rtl.accelerator.pynq_driver import column_codes
from finn_lutmu.data.digests import dataset_digest
from finn_lutmu.data.samples import Dataset
from finn_lutmu.finn_compat import MAX_STREAM_BITS
from finn_lutmu.fitting import columns as table_columns
from finn_lutmu.fitting.perceptron import FREE_DEPTH
from finn_lutmu.fitting.replace import set_hardware_options, unit_node
from finn_lutmu.graph.batches import BatchGraph, input_name
from finn_lutmu.graph.layers import display_name, is_grown, matrix_layers, write_notes
from finn_lutmu.maddness.boosting import Booster, Forest, Problem
from finn_lutmu.maddness.trees import Trees
from finn_lutmu.tasks import detection, metrics
from finn_lutmu.tasks.outputs import task_tensors
from finn_lutmu.unit.definition import Rescale, Unit
from finn_lutmu.util.progress import track

_SHRINKAGES = 0.05, 0.12, 0.3  # each is tried, and validation decides
_MANY_ROWS = 200_000  # from here on, only the first
_FEW_ROWS = 30_000  # up to here, a teacher labels made-up rows too
_SWAPPED_SHARE = 0.3  # of a made-up row's values, which come from other rows
_COLUMN_BITS, _ENTRY_BITS = 20, 10
_MOST_LUTS = 10_000  # where there is no budget
_MOST_FEATURES = 256  # of a network's input. Wider ones are signals, which perceptrons do better


def can_grow(exact: ModelWrapper, data: Dataset, config: LutmuConfig) -> bool:
    """Whether the network takes a row of features and gives one row of scores or values, and no
    option holds on to its layers.
    """
    is_open = config.layers in ("auto", "all") and not (config.overrides or config.codebooks)
    is_open &= config.codebook_length == "auto" and not (config.S or config.E)
    graph = BatchGraph(exact)
    (scores, *others), shape = task_tensors(graph, data.task), data.train.shape
    is_row = len(shape) == 1 and shape[0] <= _MOST_FEATURES and not data.train.image_shape
    gives_row = not others and len(exact.get_tensor_shape(scores)) == 2
    is_quantised = exact.get_tensor_datatype(scores).bitwidth() <= 2
    return is_grown(exact) or (is_open and is_row and gives_row and not is_quantised)


@dataclass(frozen=True)
class _Table:
    """The data as boosting takes it. Two with one `key` hold the same."""

    key: object
    problems: list[Problem] = field(compare=False)  # they differ in their training rows alone
    columns: list[Column] = field(compare=False)
    bounds: list[np.ndarray] = field(compare=False)  # of each column
    scales: np.ndarray = field(compare=False)  # an output is `score * scale + shift`
    shifts: np.ndarray = field(compare=False)


def _taught(teacher: BatchGraph, x: np.ndarray, task: str) -> np.ndarray:
    tensor, size = task_tensors(teacher, task)[0], teacher.batch_size
    y = np.concatenate([teacher(x[at : at + size], tensor) for at in range(0, len(x), size)])
    if task == "values":
        return y
    return expit(y) if y.shape[1] == 1 else softmax(y, axis=1)[:, int(y.shape[1] == 2) :]


def _lessons(
    data: Dataset, teacher: BatchGraph | None, outputs: int, seed: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each way to learn as inputs and targets, with the validation rows last: from the labels, and
    from the teacher. On few rows trees learn by heart, so it labels made-up ones too.
    """
    parts, lessons = (data.train, data.validation), []
    x = np.concatenate([part.inputs() for part in parts])
    if data.train.has_answers:
        y = np.concatenate([np.asarray(part.answers()) for part in parts])
        if data.task == "classes":
            y = y[:, None] == (np.arange(outputs) if outputs > 2 else 1)
        lessons.append((x, y.astype(np.float32)))
    if teacher and (len(data.train) < _FEW_ROWS or not lessons):
        random, count = np.random.default_rng(seed), len(data.train)
        rows = random.integers(count, size=(np.clip(_FEW_ROWS - count, 1, 20 * count), x.shape[1]))
        rows = np.where(random.random(rows.shape) < _SWAPPED_SHARE, rows, rows[:, :1])
        x = np.concatenate([np.take_along_axis(x, rows, axis=0), x])
        taught = _taught(teacher, x, data.task)
        for _, y in lessons:
            taught[len(rows) :] = y
        lessons.append((x, taught))
    return lessons


def _table(exact: ModelWrapper, data: Dataset, teacher: BatchGraph | None, seed: int) -> _Table:
    outputs = exact.get_tensor_shape(task_tensors(BatchGraph(exact), data.task)[0])[1]
    lessons, kind = (
        _lessons(data, teacher, outputs, seed),
        exact.get_tensor_datatype(input_name(exact)),
    )
    (x, y), held = lessons[0], len(data.validation)
    bits, columns, bounds = min(_COLUMN_BITS, MAX_STREAM_BITS // x.shape[1]), [], []
    for values in x[:-held].T:
        column = table_columns.port_column(kind) if kind.is_integer() else None
        columns.append(column := column or table_columns.fine_column(values, bits))
        codes = column_codes(values[:, None], [column])[:, 0]
        bounds.append(table_columns.bounds_of(codes, column["bits"]))
    prices = np.full((len(columns), max(1, *map(len, bounds))), 1e30)
    for row, column, own in zip(prices, columns, bounds, strict=True):
        row[: len(own)] = [table_columns.price_of(bound, column["bits"]) for bound in own.tolist()]

    has_classes, labels = data.task == "classes", data.train.labels
    scales, shifts = y[:-held].std(axis=0, dtype=float), y[:-held].mean(axis=0, dtype=float)
    by_class = np.ones(max(2, y.shape[1]))
    if has_classes:
        # Rare classes count alike in the end. Weights go half the way there, and biases the rest.
        if labels is not None and metrics.is_unbalanced(labels):
            by_class = metrics.class_weights(labels, len(by_class)).clip(1e-6) ** 0.5
        scales, shifts = np.ones(y.shape[1]), np.log(by_class / by_class[0])[-y.shape[1] :]

    def problem(x: np.ndarray, y: np.ndarray) -> Problem:
        bins = np.empty(x.shape[::-1], np.uint8)
        for row, values, column, own in zip(bins, x.T, columns, bounds, strict=True):
            row[:] = np.searchsorted(own, column_codes(values[:, None], [column])[:, 0], "right")
        weights = np.ones(len(y))
        if has_classes:
            weights = by_class[0] + y @ (by_class - by_class[0])[-y.shape[1] :]
        else:
            y = (y - shifts) / np.where(scales > 0, scales, 1)
        targets, weights = (
            np.ascontiguousarray(y.T, np.float32),
            np.float32(weights / weights.mean()),
        )
        return Problem(bins, prices, targets, weights, len(x) - held, has_classes)

    key = dataset_digest(data), kind.name, outputs, teacher
    return _Table(key, [problem(*one) for one in lessons], columns, bounds, scales, shifts)


@lru_cache(maxsize=1)  # `lutmu build trees` asks for its source model, and again for its goal
def _front(table: _Table, most_luts: int, depth: int, bits: int, seed: int) -> list[Forest]:
    is_large = table.problems[0].training > _MANY_ROWS
    runs = [(one, s) for one in table.problems for s in _SHRINKAGES[: 1 if is_large else None]]
    forests = [
        forest
        for problem, shrinkage in track(runs, "Growing trees")
        for forest in Booster(problem, depth, bits, shrinkage, seed).forests(most_luts)
    ]
    front: list[Forest] = []
    for forest in sorted(forests, key=lambda forest: forest.luts):
        if not front or forest.loss < front[-1].loss:
            front.append(forest)
    return front


@dataclass(frozen=True)
class Grown:
    """A finished design, which is cheap to hold until its network is asked for."""

    forest: Forest
    table: _Table
    exact: ModelWrapper
    data: Dataset
    config: LutmuConfig

    @property
    def luts(self) -> int:
        """Roughly, and without the queue and the control."""
        return round(self.forest.luts)

    def _trees(self, kind: BaseDataType) -> tuple[Trees, list[Column]]:
        """And the port's columns, unless the input is of an integer `kind` already."""
        dims = np.array([tree.features for tree in self.forest.trees])
        cuts = np.array([tree.cuts for tree in self.forest.trees])
        bounds, columns = np.zeros_like(dims), []
        for place, column in enumerate(self.table.columns):
            own = self.table.bounds[place][cuts[dims == place]]
            if kind.is_integer():
                bounds[dims == place] = own / column["scale"] + column["offset"]
            else:
                column, spare = table_columns.trimmed(column, own.tolist())
                bounds[dims == place] = own >> spare
                columns.append(column)
        if columns:
            bounds <<= spare_bits(columns)[dims]
        return Trees(dims, np.repeat(bounds - 1, 2 ** np.arange(dims.shape[1]), axis=1)), columns

    def _tables(self, outputs: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The entries, their bits, and the scale and bias of each output's sum. The one score of
        two classes goes into the last output.
        """
        trees, step = self.forest.trees, self.forest.step
        first, biases = outputs - len(self.forest.biases), self.forest.biases.copy()
        entries = np.zeros((len(trees), len(trees[0].entries), outputs), np.int32)
        bits = np.zeros((len(trees), outputs), int)
        for place, (output, _, _, values, _) in enumerate(trees):
            entries[place, :, first + output] = own = np.rint((values - values.min()) / step)
            bits[place, first + output] = int(own.max()).bit_length()
            biases[output] += values.min()
        biases = biases * self.table.scales + self.table.shifts
        return (
            entries,
            bits,
            np.resize(step * self.table.scales, outputs),
            np.pad(biases, (first, 0)),
        )

    def network(self) -> ModelWrapper:
        """It takes and gives what the exact network does."""
        model, graph = copy.deepcopy(self.exact), BatchGraph(self.exact)
        scores, source = task_tensors(graph, self.data.task)[0], graph.input
        (_, inputs), (_, outputs) = map(model.get_tensor_shape, (source, scores))
        tail = graph.ops_for([graph.output], [scores])
        trees, columns = self._trees(kind := model.get_tensor_datatype(source))
        entries, bits, scales, biases = self._tables(outputs)
        offsets = np.zeros(outputs, int)
        if self.data.task == "classes":  # the hardware's integers decide: by their rank, or a sign
            offsets = np.rint(biases / scales - (outputs == 1) / 2).astype(int)
            biases = (outputs == 1) * scales / 2
        kind = type_of(columns) if columns else kind
        unit = Unit(inputs, kind, trees, entries, max(1, bits.max()), Rescale(0, offsets), bits)

        del model.graph.node[:], model.graph.value_info[:]
        if columns:
            model.graph.node.append(columns_node(columns, source, source := "trees_columns"))
            model.set_tensor_shape(source, [1, inputs])
        if is_grown(model) and self.config.max_false_positive_rate is not None:
            x = BatchGraph(model)(self.data.validation.inputs(), source)
            shift = detection.threshold_shift(unit(x) + 0.5, self.data, self.config)
            unit = replace(unit, finish=Rescale(0, offsets + np.rint(shift).astype(int)))
        ranks_in_hardware = bool(tail and tail[0].node.domain)
        sums = scores if ranks_in_hardware else "trees_sums"
        name = display_name(matrix_layers(self.exact)[0])
        node = unit_node(model, source, sums, unit)
        set_hardware_options(node, options_of_layer(self.config, name), self.config.backend)
        write_notes(node, layer=name, outputs=outputs)
        if columns:
            write_notes(node, column_bits=[column["bits"] for column in columns])
        model.graph.node.append(node)
        steps = [("Mul", scales, sums, "trees_scaled"), ("Add", biases, "trees_scaled", scores)]
        for operation, constant, before, after in () if ranks_in_hardware else steps:
            model.set_initializer(name := f"trees_{operation}", np.float32(constant))
            model.graph.node.append(onnx.helper.make_node(operation, [before, name], [after]))
            model.set_tensor_shape(before, [1, outputs])
        model.graph.node.extend(op.node for op in tail)
        model.set_tensor_shape(scores, [1, outputs])
        for step in (RemoveUnusedTensors(), GiveUniqueNodeNames(), InferDataTypes()):
            model = model.transform(step, make_deepcopy=False)
        return model


def grow(
    exact: ModelWrapper, data: Dataset, config: LutmuConfig, teacher: BatchGraph | None = None
) -> list[Grown]:
    """Ever larger designs, each with a lower loss in validation than all before it. A larger
    `max_lut` only adds to them. There are none if nothing can be learned within it.
    """
    name = display_name(matrix_layers(exact)[0])
    pins = filled_in(options_of_layer(config, name), tree_depth=FREE_DEPTH, table_bits=_ENTRY_BITS)
    table = _table(exact, data, teacher, config.seed)
    if not any(map(len, table.bounds)):
        return []
    most = _MOST_LUTS if config.max_lut is None else config.max_lut
    front = _front(table, most, pins.tree_depth, pins.table_bits, config.seed)
    return [Grown(forest, table, exact, data, config) for forest in front]
