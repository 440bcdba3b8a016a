"""Fine-tuning from start to end: all layers at once, or one after another as in the paper."""

import copy
from dataclasses import dataclass, replace
from typing import Any

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.config import LutmuConfig
from finn_lutmu.data.samples import Dataset
from finn_lutmu.finetune.objective import Teacher, TwinObjective
from finn_lutmu.finetune.tuning import Tuning, is_convolutional, tuning_for
from finn_lutmu.finetune.twin import trainable_ops
from finn_lutmu.fitting.narrow import narrow_exact_layers
from finn_lutmu.fitting.observe import observe
from finn_lutmu.fitting.plan import plan_layers
from finn_lutmu.fitting.replace import replace_layer
from finn_lutmu.fitting.split_dims import choose_split_dims, planned_streams, surviving_columns
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.layers import find_layer
from finn_lutmu.training import distributed
from finn_lutmu.training.augment import Augmentation, image_shape
from finn_lutmu.training.loop import Recipe, Trainer
from finn_lutmu.util.errors import LutmuError
from finn_lutmu.util.progress import say


def choose_loss(config: LutmuConfig, data: Dataset) -> str:
    labelled = data.train.labels is not None
    if config.loss == "auto":
        return "labels" if labelled else "distillation"
    if config.loss != "distillation" and not labelled:
        raise LutmuError(
            f"loss '{config.loss}' needs labels, and {data.name} has none. Use 'auto'."
        )
    return config.loss


def choose_augmentation(config: LutmuConfig, data: Dataset) -> Augmentation:
    augmentation = Augmentation(config.shift_pixels, config.flip)
    if augmentation and image_shape(data.train) is None:
        raise LutmuError(
            f"shift_pixels and flip need images, and neither {data.name} nor the model's input "
            "is shaped like one. Store the samples with a height and a width, or turn both off."
        )
    return augmentation


def _choose_recipe(config: LutmuConfig, data: Dataset, graph: BatchGraph) -> Recipe:
    augmentation = choose_augmentation(config, data)
    # A convolution gets many rows from each sample, and a small data set needs more steps.
    automatic = max(32, min(64 if is_convolutional(graph.model) else 256, len(data.train) // 64))
    return Recipe(config.epochs, config.batch_size or automatic, config.learning_rate, augmentation)


def _shared(model: ModelWrapper) -> ModelWrapper:
    """Processes on different machines may round a fit differently, so all take the first's."""
    return ModelWrapper(distributed.from_first(model.model.SerializeToString()))


@dataclass
class FineTuning:
    exact: ModelWrapper
    data: Dataset
    config: LutmuConfig
    tuning: Tuning | None = None

    def run(self, fitted: ModelWrapper) -> tuple[ModelWrapper, dict[str, Any]]:
        """The model that does best on validation data, the fit included, and the run's record."""
        graph = BatchGraph(fitted)
        trainable_ops(graph)
        self._loss = choose_loss(self.config, self.data)
        self._recipe = _choose_recipe(self.config, self.data, graph)
        self._teacher = Teacher(self.exact, self.data)
        self._curve: list[dict[str, Any]] = []
        self._seconds = 0.0

        model, epochs = fitted, self.config.epochs
        if self.config.schedule == "layerwise":
            model, epochs = self._replace_one_by_one()
        model = self._train("fine-tune", model, epochs)
        before, after = map(self._teacher.grade_model, (fitted, model))
        if after < before:
            say(f"Fine-tuning reached {after:.2%} in validation; keeping the fit's {before:.2%}.")
        return (fitted if after < before else model), {
            "schedule": self.config.schedule,
            "loss": self._loss,
            "metric": "agreement" if self.data.validation.labels is None else "accuracy",
            "fitted": before,
            "kept": max(before, after),
            "seconds": self._seconds,
            "processes": distributed.process_count(),
            "curve": self._curve,
        }

    def _train(self, stage: str, model: ModelWrapper, epochs: int) -> ModelWrapper:
        tuning = self.tuning or tuning_for(model)
        objective = TwinObjective(_shared(model), self._teacher, self.data, self._loss, tuning)
        recipe = replace(self._recipe, epochs=epochs)
        trainer = Trainer(stage, objective, self.data.train, recipe, self.config.seed)
        state = trainer.run(self.config.checkpoint_dir)
        self._curve += [{"stage": stage, **epoch} for epoch in state.history]
        self._seconds += state.seconds
        return objective.twin.export()

    def _replace_one_by_one(self) -> tuple[ModelWrapper, int]:
        """Fit each layer afresh on the network as retrained so far. Returns the model, and the
        epochs left for training all of it.
        """
        config, model, exact = self.config, self.exact, BatchGraph(self.exact)
        plans, samples = plan_layers(model, config).replaced, self.data.train
        dims = choose_split_dims(exact, plans, samples, config)
        streams = planned_streams(model, dims, config)
        each = config.epochs_per_layer or max(1, config.epochs // (2 * len(plans)))
        for index, plan in enumerate(plans, 1):
            graph, output = BatchGraph(model), find_layer(model, plan.name).output[0]
            model = copy.deepcopy(model)
            seen = observe(
                graph, graph, plan.name, plan.positions, samples, config.fit_rows, config.seed
            )
            columns = surviving_columns(streams[output], seen.weights.shape[1], dims)
            replace_layer(model, plan, seen, dims[plan.name], columns)
            model = self._train(f"layer-{index}", model, each)
        if config.narrow_exact_layers:
            narrow_exact_layers(model, exact, samples, config)
        spent = 0 if config.epochs_per_layer else each * len(plans)
        return model, max(1, config.epochs - spent)
