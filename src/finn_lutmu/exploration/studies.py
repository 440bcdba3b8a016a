"""The experiments of the notebooks. Each gives rows, which plots.py draws."""

import os
import re
import tempfile
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from pathlib import Path
from typing import Any

from finn.builder.build_dataflow import build_dataflow_cfg
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu import finn_compat
from finn_lutmu.build import Target, build, claim
from finn_lutmu.build_flows.flow import FlowOptions, prepare_flow
from finn_lutmu.build_flows.flows import FLOWS
from finn_lutmu.build_flows.shipped import unpack_trained
from finn_lutmu.building import trial_build
from finn_lutmu.config import LutmuConfig, filled_in, overlay, with_checkpoints
from finn_lutmu.data.embedded import write_embedded_digits
from finn_lutmu.data.samples import Dataset
from finn_lutmu.exploration.perceptron import perceptron_flow
from finn_lutmu.exploration.plots import Row
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.layers import find_layer, lookup_nodes, notes_of
from finn_lutmu.model_files.onnx_files import load_model
from finn_lutmu.model_files.trainable import Trainable, is_trainable
from finn_lutmu.report.storage import read_report
from finn_lutmu.tasks.datasets import dataset_for
from finn_lutmu.tasks.grading import Grader
from finn_lutmu.tasks.outputs import accuracy, predict
from finn_lutmu.transformations import FineTune, SubstituteMVAU
from finn_lutmu.transformations.exact_passes import apply_exact_passes
from finn_lutmu.unit.definition import Unit
from finn_lutmu.util.build_folder import BuildFolder
from finn_lutmu.util.errors import BuildFailure, LutmuError, suggest
from finn_lutmu.util.progress import quiet

__all__ = ["Study", "run_finn", "shipped", "train"]

_OUT = Path("out")
_PLAIN = {"prune": False, "encode_early": False, "fuse_encoders": False}  # no pass moves a tree
_GRID = {"codebook_length": (4, 8, 16, 32), "tree_depth": range(1, 7), "table_bits": (2, 4, 6)}


def counts(nodes: Iterable[Any]) -> Row:
    """The work of a frame in these layers, and their parameters, from FINN's counts."""
    row = dict.fromkeys(("additions", "operations", "parameter_bits"), 0)
    for node in nodes:
        for key, count in getCustomOp(node).get_op_and_param_counts().items():
            if key.startswith(("op_add", "op_mac")):
                row["additions"] += int(count)
                row["operations"] += int(count) * (2 if key.startswith("op_mac") else 1)
            elif found := re.fullmatch(r"param_(?:weight|table|split)_(\d+)b", key):
                row["parameter_bits"] += int(count) * int(found[1])
    return row


@dataclass(frozen=True)
class Study:
    """A trained model, with the options and the target of its flow. `train` or `shipped` gives one.

    Attributes:
        model: The path of the ONNX file.
        config: The flow's options.
        target: The flow's part, clock and frame rate.
        folder: Where builds and checkpoints go.
        exact: The exact network, as `step_convert_to_hw` leaves it.
        trained: The network with LUT-MUs that `shipped` gave, after pruning.
        data: The samples, with the splits `train`, `validation` and `test`.
        accuracy: That of the exact network on the test split, from 0 to 1.
    """

    model: Path
    config: LutmuConfig
    target: Target
    folder: Path

    @cached_property
    def exact(self) -> ModelWrapper:
        source = load_model(self.model)
        if is_trainable(source):
            return Trainable.from_model(source).exact
        with quiet(), tempfile.TemporaryDirectory() as folder, finn_compat.build_dir(Path(folder)):
            dataset_for(source, self.config, announce=True)  # notes the scaling in the model
            return trial_build.to_hardware_layers(source)

    @cached_property
    def trained(self) -> ModelWrapper:
        return apply_exact_passes(Trainable.from_model(load_model(self.model)).network, self.config)

    @cached_property
    def data(self) -> Dataset:
        return dataset_for(self.exact, self.config)

    @cached_property
    def accuracy(self) -> float | None:
        return self.test(self.exact)

    def test(self, network: ModelWrapper, samples: int | None = None) -> float | None:
        """The accuracy of a `network` on the test split, or on so many `samples` of it.

        It is None without data or labels.
        """
        if self.config.data is None:
            return None
        chosen = self.data.test.shuffled()[:samples]
        with quiet():
            return accuracy(predict(BatchGraph(network), chosen), chosen.labels)

    def options(self, **options: Any) -> LutmuConfig:
        """The flow's config with these options on top."""
        config = with_checkpoints(self.config, BuildFolder(self.folder).checkpoints)
        return overlay(config, LutmuConfig(**options))

    def network(self, **options: Any) -> ModelWrapper:
        """The exact network fitted, fine-tuned and pruned with these `options`, as in a build."""
        exact, config = self.exact, self.options(**options)
        with finn_compat.silenced(), quiet():
            fitted = exact.transform(SubstituteMVAU(config))
            return apply_exact_passes(fitted.transform(FineTune(exact, config)), config)

    def _fitted(self, layer: str, options: Mapping[str, Any]) -> tuple[Unit, float]:
        network = self.network(layers=[layer], epochs=0, **_PLAIN, **options)
        node = find_layer(network, layer)
        return getCustomOp(node).read_unit(network), notes_of(node)["error"]

    def unit(self, layer: str, **options: Any) -> Unit:
        """The LUT-MU that is fitted to `layer`, with these `options` on top of the flow's.

        Returns:
            A unit whose `table` has the shape (codebooks, leaves, outputs).
        """
        return self._fitted(layer, options)[0]

    def layer_errors(self, layer: str, **held: Any) -> list[Row]:
        """The error of `layer` under each of a grid of settings, but for the options `held`.

        Returns:
            Rows with the setting, its `resolution`, and the `error`: the share of the exact sums'
            variance that is left unexplained.
        """
        grid = {key: [held[key]] if key in held else values for key, values in _GRID.items()}
        if "codebooks" in held:
            del grid["codebook_length"]
        rows = []
        for values in product(*grid.values()):
            setting = dict(zip(grid, values, strict=True))
            resolution = setting["tree_depth"] / setting.get("codebook_length", 1)
            if held.keys() & {"tree_depth", "codebooks"} or 1 / 8 <= resolution <= 1:
                _, error = self._fitted(layer, {"fit_rows": 8192, **held, **setting})
                rows.append({**setting, "resolution": resolution, "error": error})
        return rows

    def measure(self, **options: Any) -> Row:
        """Test accuracy and costs with these options. It is for plots, not for choosing by.

        Returns:
            A row with the setting, `accuracy`, `additions` and `parameter_bits`.
        """
        config, network = filled_in(self.options(**options)), self.network(**options)
        setting = config.model_dump(include={"codebook_length", "tree_depth", "epochs"})
        return {
            **setting,
            "resolution": setting["tree_depth"] / setting["codebook_length"],
            "accuracy": self.test(network),
            **counts(lookup_nodes(network)),
        }

    def compare(self, variants: Mapping[str, Mapping[str, Any]], **shared: Any) -> list[Row]:
        """`measure` for each of some named sets of options."""
        layers = len(self.exact.get_nodes_by_op_type("MVAU"))
        return [
            {"variant": name, "layers": layers, **self.measure(**{**shared, **options})}
            for name, options in variants.items()
        ]

    def drop(self, report: dict[str, Any]) -> float:
        """The points of validation accuracy that a fine-tuned build lost."""
        exact = BatchGraph(self.exact)
        base = Grader(exact, self.data.validation, self.data.task).score(exact)
        return max(0, round(100 * (base - report["training"]["kept"]), 6))

    def build(self, **options: Any) -> dict[str, Any]:
        """What `lutmu build` does. Returns the report."""
        with claim(self.folder), quiet():
            return build(self.model, self.folder, self.options(**options), self.target)


def _folder(flow: str, data: str | os.PathLike[str] | None, *words: str) -> Path:
    """Each gets a folder of its own, since a Study refers to its model by path."""
    return _OUT / "-".join([flow, *([Path(data).stem] if data else []), *words])


@cache
def train(flow: str, data: str | os.PathLike[str] | None = None, **sizes: Any) -> Study:
    """Train a flow's base model under out/, or go on from its checkpoint there.

    Args:
        flow: One of `lutmu build`'s, or "perceptron3" for a perceptron of three layers.
        data: A data set. None takes the embedded digits.
        sizes: Any of `base_epochs`, `width` and `image_size`.

    Raises:
        LutmuError: There is no such flow, or the data cannot be read.
    """
    flows = {**FLOWS, **{f"perceptron{depth}": perceptron_flow(depth) for depth in range(2, 10)}}
    if flow not in flows:
        raise LutmuError(f"there is no flow '{flow}'. {suggest(flow, flows)}")
    folder = _folder(flow, data, *(f"{name}{size}" for name, size in sizes.items() if size))
    config = LutmuConfig(data=Path(data), adapt_images=True) if data else LutmuConfig()
    with claim(folder), quiet(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch and Brevitas warn of their own internals
        run = prepare_flow(flows[flow], FlowOptions(**sizes), config, folder)
        return Study(run.base_model(), run.config, flows[flow].target, folder)


@cache
def shipped(flow: str, data: str | os.PathLike[str] | None = None) -> Study:
    """One of the package's trained networks in the paper's form, at full size.

    Args:
        flow: "sfc" or "resnet9".
        data: MNIST or CIFAR-10. Without it ResNet-9 has no accuracy, and SFC takes the embedded
            digits, on most of which it was trained.

    Raises:
        LutmuError: No such network is shipped.
    """
    folder = _folder(flow, data, "shipped")
    with claim(folder):
        model = unpack_trained(flow, None, BuildFolder(folder).checkpoints)
        if flow == "sfc" and not data:
            write_embedded_digits(data := folder / "digits.npz")
    trainable = Trainable.from_model(load_model(model))
    config = trainable.config_with(LutmuConfig(data=data, adapt_images=True, epochs=0))
    return Study(model, config, Target(**trainable.target), folder)


def run_finn(model: str | os.PathLike[str], cfg: Any) -> dict[str, Any]:
    """FINN's `build_dataflow_cfg`, kept off a notebook's output.

    Args:
        model: The path of an ONNX file.
        cfg: From `add_lutmu_steps`.

    Returns:
        The contents of report/lutmu.json.

    Raises:
        BuildFailure: A step failed. The message names the log.
    """
    with finn_compat.silenced():
        status = build_dataflow_cfg(str(model), cfg)
    if status:
        raise BuildFailure(f"FINN's builder failed. See build_dataflow.log in {cfg.output_dir}")
    return read_report(BuildFolder(Path(cfg.output_dir)))
