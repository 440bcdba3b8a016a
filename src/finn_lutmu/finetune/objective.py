"""What fine-tuning minimises: the error on labels, the distance to the exact network, or both."""

from collections.abc import Callable

import numpy as np
import torch
from qonnx.core.modelwrapper import ModelWrapper
from torch import Tensor, nn
from torch.nn import functional

from finn_lutmu.data.samples import Dataset, Samples
from finn_lutmu.finetune.tuning import Tuning
from finn_lutmu.finetune.twin import Twin
from finn_lutmu.graph.accuracy import classes_of, predict, score_tensor
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.training.loop import Objective
from finn_lutmu.training.optimiser import Trained
from finn_lutmu.training.precision import training_device

_CALIBRATION_BATCHES = 4


class Teacher:
    """The exact network's scores, and the validation score of anything that imitates it."""

    def __init__(self, exact: ModelWrapper, data: Dataset) -> None:
        graph, self._validation = BatchGraph(exact), data.validation
        labels = data.validation.labels
        self._expected = predict(graph, data.validation) if labels is None else labels
        self.scores: Callable[[Tensor], Tensor]
        if training_device().type == "cpu":
            tensor = score_tensor(graph)
            self.scores = lambda x: graph.trace(x, [tensor])[0].flatten(1)  # type: ignore[union-attr]
        else:
            self.scores = Twin(exact).to(training_device()).eval().requires_grad_(False)

    def grade(self, classes: np.ndarray) -> float:
        """Accuracy on the validation samples or, without labels, agreement with the teacher."""
        return float(np.mean(classes == self._expected))

    def grade_model(self, model: ModelWrapper) -> float:
        return self.grade(predict(BatchGraph(model), self._validation))


def predict_with(
    network: Callable[[Tensor], Tensor], samples: Samples, batch_size: int
) -> np.ndarray:
    parts = (samples.inputs(slice(i, i + batch_size)) for i in range(0, len(samples), batch_size))
    scores = [network(torch.from_numpy(x).to(training_device())).cpu().numpy() for x in parts]
    return classes_of(np.concatenate(scores))


def _two_sided(scores: Tensor) -> Tensor:
    """One score whose sign is the class becomes a score for each of the two."""
    return torch.cat([-scores, scores], dim=1) if scores.shape[1] == 1 else scores


class TwinObjective(Objective):
    scale: Tensor

    def __init__(
        self, model: ModelWrapper, teacher: Teacher, data: Dataset, loss: str, tuning: Tuning
    ) -> None:
        super().__init__()
        self.twin, self._teacher, self._data, self._tuning = (
            Twin(model, tuning),
            teacher,
            data,
            tuning,
        )
        self._teacher_share = {"labels": 0.0, "distillation": 1.0, "both": tuning.teacher_share}[
            loss
        ]
        integers = [value for value in self.twin.state_dict().items() if "latent" in value[0]]
        self._identity = [
            self._teacher_share,
            tuning,
            *(value.numpy().copy() for _, value in integers),
        ]

        # Streamlining may have dropped the scores' scale, so the softmax gets one of its own.
        self.log_sharpness = nn.Parameter(torch.zeros(()))
        x = torch.from_numpy(
            data.train[: _CALIBRATION_BATCHES * self.twin.graph.batch_size].inputs()
        )
        self.twin.to(training_device()).train()
        with torch.no_grad():
            x = x.to(training_device())
            self.twin(x)
            spread = _two_sided(teacher.scores(x)).std(dim=1, correction=0).mean()
        self.register_buffer("scale", tuning.teacher_spread / spread.clamp(min=1e-6))

    def forward(self, x: Tensor, labels: Tensor | None) -> Tensor:
        scores = _two_sided(self.twin(x)) * (self.scale * self.log_sharpness.exp())
        target = torch.zeros_like(scores)
        if self._teacher_share < 1:
            assert labels is not None, "the loss was chosen for the data"
            smoothing, classes = self._tuning.label_smoothing, scores.shape[1]
            wanted = functional.one_hot(labels, classes) * (1 - smoothing) + smoothing / classes
            target += (1 - self._teacher_share) * wanted
        if self._teacher_share > 0:
            target += self._teacher_share * (
                _two_sided(self._teacher.scores(x)) * self.scale
            ).softmax(1)
        return functional.cross_entropy(scores, target)

    def rates(self) -> list[Trained]:
        return [*self.twin.rates(), Trained(self.log_sharpness, self._tuning.norm_rate)]

    def constrain(self) -> None:
        self.twin.constrain()

    def validate(self) -> float:
        classes = predict_with(self.twin, self._data.validation, self.twin.graph.batch_size)
        return self._teacher.grade(classes)

    def identity(self) -> list[object]:
        return self._identity
