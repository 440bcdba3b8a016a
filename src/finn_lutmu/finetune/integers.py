"""Integer parameters that gradients can move."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from finn_lutmu.graph.ops.base import to_tensor


class RoundThrough(torch.autograd.Function):
    """Rounds `middle + reach * latent` in two passes, and lets the gradient through."""

    @staticmethod
    def forward(context: Any, latent: Tensor, middle: float, reach: float) -> Tensor:
        context.reach = reach
        return torch.add(latent.new_tensor(middle), latent, alpha=reach).round_()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return gradients[0] * context.reach, None, None


class Integers(nn.Module):
    """Whole numbers from `lowest` to `highest`, trained as reals from -1 to 1.

    `ceilings`, which broadcast to the values, hold some of them lower.
    """

    ceilings: Tensor | None

    def __init__(
        self, values: np.ndarray, lowest: float, highest: float, ceilings: np.ndarray | None = None
    ) -> None:
        super().__init__()
        self.middle, self._reach = (lowest + highest) / 2, (highest - lowest) / 2 + 0.49
        self.latent = nn.Parameter(to_tensor((values - self.middle) / self._reach))
        most = (
            None if ceilings is None else to_tensor((ceilings + 0.49 - self.middle) / self._reach)
        )
        self.register_buffer("ceilings", most, persistent=False)

    def forward(self) -> Tensor:
        return RoundThrough.apply(self.latent, self.middle, self._reach)

    def constrain(self) -> None:
        self.latent.data.clamp_(-1, 1)
        if self.ceilings is not None:
            self.latent.data.clamp_(max=self.ceilings)

    def hold_at_zero(self, mask: Tensor) -> None:
        self.latent.data.masked_fill_(mask > 0, -self.middle / self._reach)

    def draw_towards(self, spread: float) -> None:
        """Scale each column a little towards this root mean square."""
        rows = self.latent.data.flatten(0, -2)
        sample = rows[:: 1 + 2 * (len(rows) // 1024)]
        rows.mul_((spread**2 / sample.square().mean(0).clamp(min=1e-4)) ** 0.01)
