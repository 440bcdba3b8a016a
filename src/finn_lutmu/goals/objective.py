"""Fine-tuning during which the tables shrink to a given cost."""

import math

import numpy as np
import torch
from qonnx.core.modelwrapper import ModelWrapper
from torch import Tensor

from finn_lutmu.config import LutmuConfig
from finn_lutmu.data.samples import Dataset, Samples
from finn_lutmu.finetune.objective import TwinObjective
from finn_lutmu.finetune.tuning import tuning_for
from finn_lutmu.fitting.codebooks import TABLE_INPUTS
from finn_lutmu.goals.shrinking import Shrinker, shrinking_layers
from finn_lutmu.tasks.grading import Grader
from finn_lutmu.training import distributed
from finn_lutmu.training.augment import recombined

_FIRST_CUT, _LAST_CUT = 0.05, 0.6  # shares of a stage's steps; the rest lets it settle
_ROUNDS = 40  # of cuts in a stage
_OBSERVATIONS = 4  # batches for each round
_SETTLING_BATCHES = 60
_STEPS_BETWEEN_RESCALES = 10
_MADE_UP_SHARE = 0.75  # of the loss, on a table of features


class ShrinkingObjective(TwinObjective):
    """One twin goes through all stages, so that its reals outlast each stage's rounding."""

    keeps_last_epoch = True
    step: Tensor  # within the stage
    damage: Tensor  # (layers,): the sum over all cuts so far

    def __init__(
        self,
        model: ModelWrapper,
        exact: ModelWrapper,
        grader: Grader,
        data: Dataset,
        loss: str,
        config: LutmuConfig,
        cycles: int,
        held: bool,
        other_blocks: int,
    ) -> None:
        tuning = tuning_for(model, config)
        super().__init__(model, exact, grader, data, loss, tuning, shrinking_layers(cycles))
        self.shrinker = Shrinker(self.twin, cycles, config, held, other_blocks)
        self._tables = [layer.twin for layer in self.shrinker.layers]
        self.is_dense_perceptron = all(
            layer.sparse and layer.op.window_positions == 1 and bool(layer.table.live.all())
            for layer in self._tables
        )
        shape = data.train.shape
        self._is_table = len(shape) == 1 and shape[0] <= TABLE_INPUTS and not data.train.image_shape
        self._run = cycles, config.minimise, held
        self._route: list[float] = []
        self._steps, self._start = 1, self.shrinker.cost()
        self.register_buffer("step", torch.zeros((), dtype=torch.int64, device=self.scale.device))
        self.register_buffer("damage", torch.zeros(len(self._tables), device=self.scale.device))

    def begin_stage(self, route: list[float], steps: int) -> None:
        """`route` has the costs of the stages that led here, and this stage's last."""
        self._route, self._steps, self._start = route, steps, self.shrinker.cost()
        self.step.zero_()

    def _round_at(self, step: float) -> float:
        return _ROUNDS * (step / self._steps - _FIRST_CUT) / (_LAST_CUT - _FIRST_CUT)

    def forward(self, x: Tensor, answers: Tensor | None) -> Tensor:
        now, next_ = (_OBSERVATIONS * self._round_at(int(self.step) + i) for i in (0, 1))
        observing = math.floor(now) < math.floor(next_) and now < _OBSERVATIONS * _ROUNDS
        for layer in self._tables:
            layer.observing = observing
        loss = super().forward(x, answers)
        if not self._is_table:
            return loss
        # Tables would learn a few thousand rows by heart, so the exact network labels more.
        random = np.random.default_rng([len(self._route), int(self.step)])
        made_up = torch.from_numpy(recombined(x.cpu().numpy(), random)).to(x.device)
        return torch.lerp(loss, super().forward(made_up, None), _MADE_UP_SHARE)

    def constrain(self) -> None:
        super().constrain()
        before, after = (math.floor(self._round_at(int(self.step) + i)) for i in (0, 1))
        self.step += 1
        if (
            int(self.step) % _STEPS_BETWEEN_RESCALES == 0
            and self._round_at(int(self.step)) < 1.4 * _ROUNDS
        ):
            for layer in (layer for layer in self._tables if layer.activation):
                layer.table.rescale(0.1)
        if before < after and after > 0 and before < _ROUNDS:
            self._cut(min(after, _ROUNDS) / _ROUNDS)

    def _cut(self, progress: float) -> None:
        """The logarithm of the cost falls fast at first, and ever slower."""
        for layer in self._tables:  # all processes must make the same cuts
            for statistic in (layer.leaf_shares, layer.sensitivity):
                statistic.copy_(distributed.from_first(statistic.cpu()))
        cost = self._route[-1] * (self._start / self._route[-1]) ** ((1 - progress) ** 2)
        damages = self.shrinker.shrink_to(cost, exactly=progress == 1)
        self.damage += self.damage.new_tensor(list(damages.values()))

    @torch.no_grad()
    def settle(self, samples: Samples, batch_size: int) -> None:
        """Bring the normalisations' running statistics up to date, which lag behind each cut."""
        self.train()
        for start in range(0, _SETTLING_BATCHES * batch_size, batch_size):
            x = samples.inputs(np.arange(start, start + batch_size) % len(samples))
            self.twin(torch.from_numpy(x).to(self.scale.device))
        self.eval()

    def identity(self) -> list[object]:
        return [*super().identity(), self._run, [round(cost, 3) for cost in self._route]]
