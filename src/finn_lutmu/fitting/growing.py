"""Puts one LUT-MU, whose trees are grown for the task, in place of all of a network's layers."""

import copy
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import onnx
from qonnx.core.datatype import BaseDataType
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.transformation.general import GiveUniqueNodeNames, RemoveUnusedTensors
from qonnx.transformation.infer_datatypes import InferDataTypes

from finn_lutmu.config import LutmuConfig, backend_of, filled_in, options_of_layer
from finn_lutmu.custom_op.columns import Column, columns_node, spare_bits, type_of
from finn_lutmu.data.samples import Dataset
from finn_lutmu.fitting.columns import trimmed
from finn_lutmu.fitting.lessons import Lessons, lessons_for
from finn_lutmu.fitting.perceptron import FREE_DEPTH
from finn_lutmu.fitting.replace import set_hardware_options, unit_node
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.layers import display_name, is_grown, matrix_layers, write_notes
from finn_lutmu.maddness.boosting import Booster, Forest
from finn_lutmu.maddness.trees import Trees
from finn_lutmu.tasks import detection
from finn_lutmu.tasks.outputs import task_tensors
from finn_lutmu.unit.definition import Rescale, Unit
from finn_lutmu.util.progress import track

_SHRINKAGES = 0.05, 0.12, 0.3  # each is tried, and validation decides
_MANY_ROWS = 200_000  # from here on, only the first
_ENTRY_BITS = 10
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


@lru_cache(maxsize=1)  # `lutmu build trees` asks for its source model, and again for its goal
def _front(lessons: Lessons, most_luts: int, depth: int, bits: int, seed: int) -> list[Forest]:
    first = lessons.problems[0]
    share = min(1, 4 * first.targets.var(axis=1).min())  # a rare class has few rows in any table
    is_large = share * first.training > _MANY_ROWS
    runs = [(one, s) for one in lessons.problems for s in _SHRINKAGES[: 1 if is_large else None]]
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
    lessons: Lessons
    exact: ModelWrapper
    data: Dataset
    config: LutmuConfig

    def _trees(self, kind: BaseDataType) -> tuple[Trees, list[Column]]:
        """And the port's columns, unless the input is of an integer `kind` already."""
        dims = np.array([tree.features for tree in self.forest.trees])
        cuts = np.array([tree.cuts for tree in self.forest.trees])
        bounds, columns = np.zeros_like(dims), []
        for place, column in enumerate(self.lessons.columns):
            own = self.lessons.bounds[place][cuts[dims == place]]
            if kind.is_integer():
                bounds[dims == place] = own / column["scale"] + column["offset"]
            else:
                column, spare = trimmed(column, own.tolist())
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
        biases = np.pad(biases * self.lessons.scales + self.lessons.shifts, (first, 0))
        return entries, bits, np.resize(step * self.lessons.scales, outputs), biases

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
        set_hardware_options(node, options_of_layer(self.config, name), backend_of(self.config))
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
    lessons = lessons_for(exact, data, teacher, config.seed)
    if not any(map(len, lessons.bounds)):
        return []
    most = min((n for n in (config.max_lut, config.max_area) if n is not None), default=_MOST_LUTS)
    front = _front(lessons, most, pins.tree_depth, pins.table_bits, config.seed)
    return [Grown(forest, lessons, exact, data, config) for forest in front]
