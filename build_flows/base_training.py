"""Trains a flow's Brevitas network."""

from pathlib import Path

import numpy as np
from torch import Tensor, nn
from torch.nn import functional

from finn_lutmu.data.samples import Dataset
from finn_lutmu.training.checkpoint import RunState
from finn_lutmu.training.loop import Objective, Recipe, Trainer
from finn_lutmu.training.objective import predict_with


class _Classification(Objective):
    def __init__(self, network: nn.Module, data: Dataset, batch_size: int) -> None:
        super().__init__()
        self.network, self._validation, self._batch_size = network, data.validation, batch_size

    def forward(self, x: Tensor, labels: Tensor) -> Tensor:
        return functional.cross_entropy(self.network(x), labels, label_smoothing=0.1)

    def constrain(self) -> None:
        if callable(constrain := getattr(self.network, "constrain", None)):
            constrain()

    def validate(self) -> float:
        classes = predict_with(self.network, self._validation, self._batch_size)
        return float(np.mean(classes == self._validation.labels))

    def identity(self) -> list[object]:
        return [parameter.detach().cpu().numpy() for parameter in self.network.parameters()]


def train_base(
    network: nn.Module, data: Dataset, recipe: Recipe, seed: int, checkpoints: Path
) -> RunState:
    objective = _Classification(network, data, recipe.batch_size)
    return Trainer("base", objective, data.train, recipe, seed).run(checkpoints)
