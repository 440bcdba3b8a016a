"""Thresholds that can be trained.

Streamlining has folded batch normalisation into the thresholds. Training goes far better with it,
so it is put back here, and folded in again on export.
"""

import numpy as np
import torch
from qonnx.core.datatype import DataType
from torch import Tensor, nn

from finn_lutmu.maddness.kernels import count_thresholds
from finn_lutmu.training.staircase import EPSILON, MOMENTUM, Stairs, count_levels
from finn_lutmu.unit.definition import Activation

_FARTHEST = 8.0  # standard deviations: a threshold further out is never or always reached


def _line_through(thresholds: Tensor) -> tuple[Tensor, Tensor]:
    """Each channel's middle and spacing. A long run of equal values at an end was clipped: skip it.

    Thresholds that were less than 1 apart have been rounded into runs all along.
    """
    thresholds, steps = thresholds.double().sort().values.contiguous(), thresholds.shape[1]
    below, up_to = (torch.searchsorted(thresholds, thresholds, right=end) for end in (False, True))
    run, at_an_end = up_to - below, (below == 0) | (up_to == steps)
    usual_run = torch.where(at_an_end, 1, run).amax(1, keepdim=True)
    weights = torch.where(run >= 2 * usual_run, 1e-6, 1.0).double()
    weights /= weights.sum(1, keepdim=True)
    places = torch.arange(steps, device=thresholds.device) - (steps - 1) / 2
    place, value = (weights * places).sum(1), (weights * thresholds).sum(1)
    apart = places - place[:, None]
    spread = (weights * apart**2).sum(1).clamp(min=1e-12)
    spacing = (weights * apart * (thresholds - value[:, None])).sum(1) / spread
    return (value - spacing * place).float(), spacing.float()


def _nearest(thresholds: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """The place of each value's nearest threshold, from the middle, and the value less it."""
    distances, steps = values[:, None] - thresholds, thresholds.shape[1]
    distance = distances.gather(1, distances.abs().argmin(1, keepdim=True))[:, 0]
    reached = (distances >= 0).sum(1)  # of equal thresholds, the nearest is the one at this end
    return reached - (distance >= 0).long() - (steps - 1) / 2, distance


class TrainableActivation(nn.Module):
    """Evenly spaced thresholds, with a gain and a bias for each channel.

    The gain is kept positive, as thresholds cannot express a negative one.
    """

    mean: Tensor
    variance: Tensor
    levels_per_deviation: Tensor

    def __init__(self, activation: Activation, whole_inputs: bool) -> None:
        super().__init__()
        self._initial, self._whole_inputs = activation, whole_inputs
        self._calibrated = False
        self.frozen = False  # it then keeps its statistics, and does not take each batch's
        self.momentum = MOMENTUM  # with which the running statistics follow each batch's
        self.dropped_bits = 0  # each takes out every second threshold, and so halves the levels
        channels, self._steps = activation.thresholds.shape
        self.log_gain = nn.Parameter(torch.zeros(channels))
        self.bias = nn.Parameter(torch.zeros(channels))
        for name in ("mean", "variance", "levels_per_deviation"):
            self.register_buffer(name, torch.ones(channels))

    @property
    def steps(self) -> int:
        """A narrow range stays narrow."""
        missing = 2 - self._steps % 2
        return (self._steps + missing >> self.dropped_bits) - missing

    @property
    def spare_bits(self) -> int:
        """How many may be dropped in all. FINN computes with single bits only as -1 and 1."""
        kind, lowest = self._initial.datatype, self._initial.bias
        fills_its_type = lowest + self._steps == kind.max() and lowest <= kind.min() + kind.signed()
        return max(0, kind.bitwidth() - 2) if fills_its_type else 0

    @property
    def _lowest(self) -> int:
        return -(-self._initial.bias >> self.dropped_bits)

    def as_stored(self) -> Activation:
        kind = self._initial.datatype
        if self.dropped_bits:
            kind = DataType[f"{'U' * (not kind.signed())}INT{kind.bitwidth() - self.dropped_bits}"]
        return Activation(self.thresholds().cpu().numpy(), self._lowest, kind)

    @torch.no_grad()
    def _calibrate(self, rows: Tensor) -> None:
        """Set the normalisation so that it decides this batch as the thresholds did."""
        thresholds = rows.new_tensor(np.array(self._initial.thresholds)).clamp(-1e9, 1e9)
        if self._whole_inputs and (thresholds == thresholds.round()).all():
            thresholds -= 0.5
        self.mean.copy_(rows.mean(0))
        self.variance.copy_(rows.var(0, correction=0))
        deviation = (self.variance + EPSILON).sqrt()
        centre, step = _line_through(thresholds)
        # A single threshold has no spacing; this one passes gradients within a deviation of it.
        spacing = step / deviation if self._steps > 1 else 2
        spacing = (spacing * torch.ones_like(deviation)).clamp(0.02, 2 * _FARTHEST)
        self.levels_per_deviation.copy_(1 / spacing)
        reach = _FARTHEST + spacing * self._steps / 2
        on_line = ((self.mean - centre) / deviation).clamp(-reach, reach)
        # A channel that hardly varies has its thresholds drawn closer, around the one it may cross.
        place, distance = _nearest(thresholds, self.mean)
        beside = place * spacing + (distance / deviation).clamp(-_FARTHEST, _FARTHEST)
        self.bias.copy_(torch.where(spacing < 2 * _FARTHEST, on_line, beside))
        self._calibrated = True

    @torch.no_grad()
    def thresholds(self) -> Tensor:
        """(channels, steps), in the units of the input."""
        if not self._calibrated:
            return self.mean.new_tensor(np.array(self._initial.thresholds[:, : self.steps]))
        levels = torch.arange(self.steps, device=self.mean.device) - (self.steps - 1) / 2
        normalised = (
            levels * 2**self.dropped_bits / self.levels_per_deviation[:, None] - self.bias[:, None]
        )
        scale = (self.variance + EPSILON).sqrt() / self.log_gain.exp()
        return self.mean[:, None] + scale[:, None] * normalised

    def forward(self, x: Tensor) -> Tensor:
        if self.training:
            counts = self._normalised_counts(x.flatten(0, -2)).view(x.shape)
        elif x.is_cpu:
            by_step = self.thresholds().T.contiguous().numpy()
            rows = x.detach().flatten(0, -2).contiguous().numpy()
            counts = torch.from_numpy(count_thresholds(rows, by_step)).view(x.shape)
        else:
            counts = torch.zeros_like(x)
            for threshold in self.thresholds().T.contiguous():
                counts += x >= threshold
        if self._initial.datatype == DataType["BIPOLAR"]:
            return 2 * counts - 1
        return counts + self._lowest if self._lowest else counts

    def _normalised_counts(self, rows: Tensor) -> Tensor:
        if not self._calibrated:
            self._calibrate(rows)
        steps, levels = self.steps, self.levels_per_deviation / 2**self.dropped_bits
        gain, bias = levels * self.log_gain.exp(), levels * self.bias + (steps + 1) / 2
        stairs = Stairs(steps, 0.5, steps + 0.5, frozen=self.frozen, momentum=self.momentum)
        return count_levels(rows, gain, bias, [self.mean, self.variance], stairs)
