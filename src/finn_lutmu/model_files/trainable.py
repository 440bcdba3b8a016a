"""lutmu_trainable.onnx: a network with all that is needed to train it further or to fold it anew.

It is an ONNX model of the network before pruning. Its metadata holds the options and the target,
and its `training_info` the exact network. docs/formats.md describes the same for users.
"""

import json
from dataclasses import dataclass
from typing import Any

import onnx
from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.config import (
    GOAL_OPTIONS,
    LutmuConfig,
    backend_of,
    filled_in,
    has_goal,
    options_of_layer,
    overlay,
    without,
)
from finn_lutmu.graph.layers import (
    GOAL_RECORD,
    TRAINING_RECORD,
    drop_metadata,
    has_hardware_layers,
    is_approximate,
    lookup_nodes,
)
from finn_lutmu.migrations.models import trainable_notes
from finn_lutmu.util.errors import LutmuError
from finn_lutmu.util.progress import say

TRAINABLE_VERSION = 2
_KEY = "lutmu_trainable"
_TARGET = {"part": str, "clock_mhz": float, "fps": int}
_OF_ONE_RUN = (
    *("data", "checkpoint_dir", "device", "S", "E"),
    *("shrink", "exact", "input_type", "quantise"),
    *("input_scale", "input_mean", "input_std"),
)
# These made the tables and trees, which training keeps in their shape.
_SETTLED = (
    *("layers", "codebook_length", "codebooks", "tree_depth", "table_bits", "convolution"),
    *("split_values", "tie_split_dims", "narrow_exact_layers", "keep_exact"),
)


def is_trainable(model: ModelWrapper) -> bool:
    return model.get_metadata_prop(_KEY) is not None


@dataclass(frozen=True)
class Trainable:
    network: ModelWrapper
    exact: ModelWrapper
    options: LutmuConfig
    target: dict[str, Any]  # part, clock_mhz and fps, as far as the build stated them

    def as_model(self) -> ModelWrapper:
        model = ModelWrapper(self.network.model, make_deepcopy=True)
        options = without(self.options, *_OF_ONE_RUN).model_dump(mode="json", exclude_unset=True)
        if backend_of(self.options) == "rtl":  # a goal implies it, and may be lifted
            options["backend"] = "rtl"
        notes = {"version": TRAINABLE_VERSION, "options": options, "target": self.target}
        model.set_metadata_prop(_KEY, json.dumps(notes))
        model.model.training_info.add().algorithm.CopyFrom(self.exact.graph)
        return model

    @classmethod
    def from_model(cls, model: ModelWrapper) -> "Trainable":
        """Raises LutmuError for a model that is no whole file of a known version."""
        damaged = LutmuError(
            "it is cut off, or is no lutmu_trainable.onnx. Copy it again from a build."
        )
        try:
            notes = json.loads(model.get_metadata_prop(_KEY))
            notes = trainable_notes(notes, model.get_metadata_prop(GOAL_RECORD))
            if notes["version"] != TRAINABLE_VERSION:
                raise LutmuError(
                    f"it is a trainable file of version {notes['version']}, and this finn-lutmu "
                    f"reads version {TRAINABLE_VERSION}. Upgrade finn-lutmu."
                )
            options = LutmuConfig(**notes["options"])
            graph = model.model.training_info[0].algorithm
            target = {
                key: kind(notes["target"][key])
                for key, kind in _TARGET.items()
                if notes["target"][key]
            }
        except (TypeError, ValueError, LookupError):
            raise damaged from None
        if not (graph.node and has_hardware_layers(model)):
            raise damaged
        network = ModelWrapper(model.model, make_deepcopy=True)
        del network.model.training_info[:]
        drop_metadata(network, _KEY)
        shell = onnx.helper.make_model(
            graph, opset_imports=model.model.opset_import, ir_version=model.model.ir_version
        )
        exact = ModelWrapper(shell)
        drop_metadata(exact, _KEY, TRAINING_RECORD)
        return cls(network, exact, options, target)

    def network_for(self, config: LutmuConfig) -> ModelWrapper:
        """The network that a build goes on from: an exact build takes the exact one."""
        return self.exact if config.exact else self.network

    def _with_limits(self, given: LutmuConfig) -> LutmuConfig:
        """Stored limits hold for the design as it is. Only one that is given shrinks it further."""
        if given.exact and is_approximate(self.network):  # they are those of another design
            return overlay(without(self.options, *GOAL_OPTIONS), given)
        if "shrink" in given.model_fields_set:
            return overlay(self.options, given)
        trains = given.data is not None or given.max_accuracy_drop is not None
        shrinks = trains and has_goal(given)
        names = set(GOAL_OPTIONS) - given.model_fields_set
        names -= set() if shrinks else {"max_accuracy_drop"}  # folding loses no accuracy
        if kept := self.options.model_dump(include=names, exclude_none=True):
            limits = ", ".join(f"{name} {most:,}" for name, most in kept.items())
            say(f"The design's limits still hold: {limits}. To lift one, give it as none.")
        return overlay(overlay(self.options, LutmuConfig(shrink=shrinks)), given)

    def config_with(self, given: LutmuConfig) -> LutmuConfig:
        """The stored options, with those given on top. Without data, nothing is trained."""
        config = self._with_limits(given)
        pairs: list[tuple[Any, Any]] = [(self.options, config)]
        for layer in config.overrides:
            pairs.append((options_of_layer(self.options, layer), options_of_layer(config, layer)))
        for stored, now in pairs if lookup_nodes(self.network) else ():
            for name in _SETTLED:
                if getattr(filled_in(stored), name, None) != getattr(filled_in(now), name, None):
                    raise LutmuError(
                        f"option '{name}' shapes the tables, and those of a trained network are "
                        "settled. Drop it, or build the source model again."
                    )
        if config.data is None and has_goal(config):
            raise LutmuError("a goal is met by training, which needs samples. Give --data.")
        if config.data is None and given.max_false_positive_rate:
            raise LutmuError("a threshold is set on validation samples. Give --data.")
        if config.data is None and given.epochs and "epochs" in given.model_fields_set:
            raise LutmuError("training needs samples. Give --data, or --epochs 0 to fold it only.")
        return config if config.data is not None else overlay(config, LutmuConfig(epochs=0))
