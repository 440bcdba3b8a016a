"""Trains a flow's Brevitas network."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from finn_lutmu.data.samples import Dataset
from finn_lutmu.finetune.objective import predict_with
from finn_lutmu.training.loop import Objective, Recipe, Trainer
from finn_lutmu.training.optimiser import Muon, Trained
from finn_lutmu.training.precision import convolution_type


class Classification(Objective):
    def __init__(self, network: nn.Module, data: Dataset, batch_size: int, muon: bool) -> None:
        super().__init__()
        self._filter_rule = Muon if muon else None
        self.network, self._validation, self._batch_size = network, data.validation, batch_size

    def _scores(self, x: Tensor) -> Tensor:
        fast = x.ndim == 4 and convolution_type(x.device) == torch.bfloat16
        with torch.autocast(x.device.type, torch.bfloat16, enabled=fast):
            scores = self.network(x.contiguous(memory_format=torch.channels_last) if fast else x)
        return scores.float()

    def forward(self, x: Tensor, labels: Tensor) -> Tensor:
        return functional.cross_entropy(self._scores(x), labels, label_smoothing=0.1)

    def rates(self) -> list[Trained]:
        return [
            Trained(p, rule=self._filter_rule if p.ndim == 4 else None) for p in self.parameters()
        ]

    def constrain(self) -> None:
        if callable(constrain := getattr(self.network, "constrain", None)):
            constrain()

    def validate(self) -> float:
        classes = predict_with(self._scores, self._validation, self._batch_size)
        return float(np.mean(classes == self._validation.labels))

    def identity(self) -> list[object]:
        return [parameter.detach().cpu().numpy() for parameter in self.network.parameters()]


def train_base(
    network: nn.Module, data: Dataset, recipe: Recipe, seed: int, checkpoints: Path, muon: bool
) -> None:
    if not recipe.epochs:
        # Untrained, it still needs the statistics of its batch norms and quantisers.
        with torch.no_grad():
            for start in range(0, min(len(data.train) - 1, 10 * 8), 8):
                network.train()(torch.from_numpy(data.train.inputs(slice(start, start + 8))))
        return
    objective = Classification(network, data, recipe.batch_size, muon)
    Trainer("base", objective, data.train, recipe, seed).run(checkpoints)
