"""The training loop of base models and twins alike.

Every random choice follows from (seed, step), so a resumed run repeats an unbroken one.
"""

import copy
import math
import time
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from finn_lutmu.data.samples import Samples
from finn_lutmu.training import distributed
from finn_lutmu.training.augment import Augmentation
from finn_lutmu.training.checkpoint import (
    RunState,
    checkpoint_path,
    load_checkpoint,
    save_checkpoint,
)
from finn_lutmu.training.memory import freed_memory_kept
from finn_lutmu.training.optimiser import Optimiser, Trained
from finn_lutmu.training.precision import exact_and_repeatable, training_device
from finn_lutmu.util.errors import LutmuError
from finn_lutmu.util.progress import say, track

SECONDS_BETWEEN_CHECKPOINTS = 60.0  # within an epoch; each epoch's end has one too
_WARM_UP_SHARE = 0.05


@dataclass(frozen=True)
class Recipe:
    epochs: int
    batch_size: int  # over all processes
    learning_rate: float
    augmentation: Augmentation = field(default_factory=Augmentation)
    weight_decay: float = 0.0


class Objective(nn.Module):
    """What is trained. `forward(x, labels)` gives the loss; labels may be None."""

    def rates(self) -> list[Trained]:
        return [Trained(parameter) for parameter in self.parameters()]

    def constrain(self) -> None:
        """Called after each step."""

    def validate(self) -> float:
        """A score on held-out data, where higher is better."""
        raise NotImplementedError

    def identity(self) -> list[object]:
        """What, beside the recipe, seed and data, tells this run from another."""
        raise NotImplementedError


def _rate_share(step: int, steps: int) -> float:
    """One cycle: a short ramp up, then a cosine down."""
    warm_up = max(1.0, _WARM_UP_SHARE * steps)
    return min(1.0, (step + 1) / warm_up) * (1 + math.cos(math.pi * step / steps)) / 2


class Trainer:
    def __init__(
        self, name: str, objective: Objective, samples: Samples, recipe: Recipe, seed: int
    ) -> None:
        self._name, self._samples, self._recipe, self._seed = name, samples, recipe, seed
        self._device = training_device()
        self._objective = objective.to(self._device)
        self._labels, self._saved_at = samples.labels, time.monotonic()
        self._steps_per_epoch = max(1, len(samples) // recipe.batch_size)
        self._optimiser = Optimiser(objective.rates(), recipe.weight_decay)

    def _batch(self, indices: np.ndarray, step: int) -> tuple[Tensor, Tensor | None]:
        count, rank = distributed.process_count(), distributed.rank()
        own = indices[rank % len(indices) :: count]
        random = np.random.default_rng([self._seed, 1, step, rank])
        x = self._recipe.augmentation.apply(self._samples.inputs(own), self._samples, random)
        labels = None if self._labels is None else torch.from_numpy(self._labels[own])
        return torch.from_numpy(x).to(self._device), None if labels is None else labels.to(
            self._device
        )

    def _step(self, module: nn.Module, indices: np.ndarray, step: int) -> float:
        share = _rate_share(step, self._recipe.epochs * self._steps_per_epoch)
        loss = module(*self._batch(indices, step))
        if not loss.isfinite():
            raise LutmuError(
                f"{self._name} training diverged at step {step}: its loss is {loss.item()}. "
                "Check the data's scale, or lower learning_rate."
            )
        loss.backward()
        self._optimiser.step(self._recipe.learning_rate * share)
        self._objective.constrain()
        return loss.item()

    def _checkpoint_path(self, folder: Path) -> Path:
        some_samples = self._samples[:: max(1, len(self._samples) // 64)].inputs()
        run = self._recipe, self._seed, distributed.process_count(), len(self._samples)
        data = some_samples, self._labels
        return checkpoint_path(folder, self._name, *run, *data, *self._objective.identity())

    def _resume(self, path: Path | None) -> RunState:
        stored = (
            load_checkpoint(path) if path and path.is_file() and not distributed.rank() else None
        )
        state = distributed.from_first(stored)
        if state is None:
            return RunState()
        say(f"{self._name}: going on from {len(state.history)} finished epochs in {path}")
        self._objective.load_state_dict(state.module)
        self._optimiser.load_state_dict(state.optimiser)
        return state

    def _save(self, state: RunState, path: Path | None) -> None:
        now = time.monotonic()
        state.seconds, self._saved_at = state.seconds + now - self._saved_at, now
        if path and not distributed.rank():
            state.module, state.optimiser = (
                self._objective.state_dict(),
                self._optimiser.state_dict(),
            )
            save_checkpoint(state, path)

    def _close_epoch(self, state: RunState) -> None:
        self._objective.eval()
        with torch.no_grad():
            score = distributed.from_first(
                0.0 if distributed.rank() else self._objective.validate()
            )
        if all(score >= epoch["validation"] for epoch in state.history):
            state.best_module = copy.deepcopy(self._objective.state_dict())
        loss, state.loss_sum = state.loss_sum / self._steps_per_epoch, 0.0
        state.history.append({"epoch": len(state.history) + 1, "loss": loss, "validation": score})
        epoch = f"{len(state.history)}/{self._recipe.epochs}"
        say(f"{self._name}: epoch {epoch}, loss {loss:.3f}, validation {score:.2%}")

    @exact_and_repeatable()
    @freed_memory_kept()
    def run(self, checkpoints: Path | None) -> RunState:
        """Train or resume, and leave the objective as it was after its best epoch."""
        path = self._checkpoint_path(checkpoints) if checkpoints else None
        state = self._resume(path)
        module = distributed.data_parallel(self._objective)
        self._saved_at = time.monotonic()
        for epoch in range(len(state.history), self._recipe.epochs):
            order = np.random.default_rng([self._seed, 0, epoch]).permutation(len(self._samples))
            batches = np.array_split(order, self._steps_per_epoch)
            module.train()
            for indices in track(batches[state.step - epoch * len(batches) :], self._name):
                state.loss_sum += self._step(module, indices, state.step)
                state.step += 1
                if time.monotonic() - self._saved_at > SECONDS_BETWEEN_CHECKPOINTS:
                    self._save(state, path)
            self._close_epoch(state)
            self._save(state, path)
        self._objective.load_state_dict(state.best_module)
        self._objective.eval()
        return state
