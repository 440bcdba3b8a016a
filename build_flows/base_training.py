"""Trains a flow's Brevitas network."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from finn_lutmu.data.samples import Dataset
from finn_lutmu.progress import track


@dataclass(frozen=True)
class Recipe:
    epochs: int
    batch_size: int
    learning_rate: float


def train_base(network: nn.Module, data: Dataset, recipe: Recipe, seed: int, folder: Path) -> None:
    labels = torch.as_tensor(data.train.labels)
    steps = math.ceil(len(labels) / recipe.batch_size)
    optimiser = torch.optim.Adam(network.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, recipe.learning_rate, total_steps=recipe.epochs * steps + 20, pct_start=0.1
    )
    network.train()
    for epoch in track(range(recipe.epochs), "Training the base model"):
        order = np.random.default_rng([seed, epoch]).permutation(len(labels))
        for batch in np.array_split(order, steps):
            scores = network(torch.from_numpy(data.train.inputs(batch)))
            optimiser.zero_grad()
            functional.cross_entropy(scores, labels[batch], label_smoothing=0.1).backward()
            optimiser.step()
            schedule.step()
            if callable(constrain := getattr(network, "constrain", None)):
                constrain()
