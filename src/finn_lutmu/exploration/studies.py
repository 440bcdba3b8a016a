"""The experiments of the notebooks. Each gives rows, which plots.py draws."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from finn.builder.build_dataflow import build_dataflow_cfg
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu import finn_compat
from finn_lutmu.build import Target, build, claim
from finn_lutmu.build_flows import FLOWS
from finn_lutmu.build_flows.flow import FlowOptions, prepare_flow
from finn_lutmu.config import LutmuConfig, overlay, with_checkpoints
from finn_lutmu.exploration.bench import Bench
from finn_lutmu.exploration.layer_errors import layer_errors
from finn_lutmu.exploration.perceptron import perceptron_flow
from finn_lutmu.exploration.plots import Row
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.layers import find_layer
from finn_lutmu.report.storage import read_report
from finn_lutmu.steps.builder import BuildFailure
from finn_lutmu.tasks.outputs import accuracy, predict
from finn_lutmu.unit.definition import Unit
from finn_lutmu.util.build_folder import BuildFolder
from finn_lutmu.util.errors import LutmuError, suggest
from finn_lutmu.util.progress import quiet

__all__ = ["Study", "run_finn", "train"]

_OUT = Path("out")
_PLAIN = {"prune": False, "encode_early": False, "fuse_encoders": False}  # no pass moves a tree


@dataclass(frozen=True)
class Study:
    """A trained base model, with the options and the target of its flow. `train` gives one.

    Attributes:
        model: The path of the ONNX file.
        config: The flow's options.
        target: The flow's part, clock and frame rate.
        folder: Where builds and checkpoints go.
        accuracy: That of the exact network on the test split, from 0 to 1.
    """

    model: Path
    config: LutmuConfig
    target: Target
    folder: Path

    @cached_property
    def bench(self) -> Bench:
        return Bench(self.model, self.config, self.target)

    @cached_property
    def accuracy(self) -> float | None:
        """Of the exact network, on the test split."""
        return self._test(self.bench.exact)

    def _test(self, network: Any) -> float | None:
        samples = self.bench.data.test
        return accuracy(predict(BatchGraph(network), samples), samples.labels)

    def options(self, **options: Any) -> LutmuConfig:
        """The flow's config with these options on top."""
        config = with_checkpoints(self.config, BuildFolder(self.folder).checkpoints)
        return overlay(config, LutmuConfig(**options))

    def unit(self, layer: str, **options: Any) -> Unit:
        """The LUT-MU that is fitted to `layer`, with these `options` on top of the flow's.

        Returns:
            A unit whose `table` has the shape (codebooks, leaves, outputs).
        """
        network = self.bench.network(self.options(layers=[layer], epochs=0, **_PLAIN, **options))
        return getCustomOp(find_layer(network, layer)).read_unit(network)

    def layer_errors(self, layer: str, **held: Any) -> list[Row]:
        """The error of `layer` under each of a grid of settings, but for the options `held`.

        Returns:
            Rows with the setting, its `resolution`, and the `error`: the share of the exact sums'
            variance that is left unexplained.
        """
        return layer_errors(self.bench.exact, self.bench.data.train, layer, LutmuConfig(**held))

    def measure(self, **options: Any) -> Row:
        """Test accuracy and costs with these options. It is for plots, not for choosing by.

        Returns:
            A row with the setting, `accuracy`, `additions` and `parameter_bits`.
        """
        config = self.options(**options)
        with quiet():
            network = self.bench.network(config)
        units = [layer for layer in self.bench.estimate(network)["layers"] if layer["replaced"]]
        return {
            **config.model_dump(include={"codebook_length", "tree_depth", "epochs"}),
            "resolution": config.tree_depth / config.codebook_length,
            "accuracy": self._test(network),
            **{key: sum(unit[key] for unit in units) for key in ("additions", "parameter_bits")},
        }

    def compare(self, variants: Mapping[str, Mapping[str, Any]], **shared: Any) -> list[Row]:
        """`measure` for each of some named sets of options."""
        return [
            {"variant": name, "layers": self.depth, **self.measure(**{**shared, **options})}
            for name, options in variants.items()
        ]

    @property
    def depth(self) -> int:
        return len(self.bench.exact.get_nodes_by_op_type("MVAU"))

    def drop(self, report: dict[str, Any]) -> float:
        """The points of validation accuracy that a fine-tuned build lost."""
        lost = self.bench.score(self.bench.exact) - report["training"]["kept"]
        return max(0, round(100 * lost, 6))

    def build(self, **options: Any) -> dict[str, Any]:
        """What `lutmu build` does. Returns the report."""
        with claim(self.folder), quiet():
            return build(self.model, self.folder, self.options(**options), self.target)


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
    chosen = flows[flow]
    # Each size gets a folder of its own, since a Study refers to its model by path.
    words = [
        flow,
        *([Path(data).stem] if data else []),
        *(f"{k}{v}" for k, v in sizes.items() if v),
    ]
    folder = _OUT / "-".join(words)
    config = LutmuConfig(data=Path(data), adapt_images=True) if data else LutmuConfig()
    with claim(folder), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch and Brevitas warn of their own internals
        run = prepare_flow(chosen, FlowOptions(**sizes), config, folder)
        return Study(run.base_model(), run.config, chosen.target, folder)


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
