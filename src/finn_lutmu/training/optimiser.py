"""AdamW, and two other rules for the parameters that learn faster under them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from finn_lutmu.training.precision import convolution_type

_MOMENTUM, _SLOW_MOMENTUM = 0.9, 0.99
_QUINTIC = 3.4445, -4.7750, 2.0315  # five rounds of it take 0.003 to 1 into about 0.7 to 1.2
_ADAM_STEP_SIZE = 0.2  # the root mean square of its steps, which Muon's match to share its rate


def orthogonalised(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    x = (matrix / matrix.norm().clamp(min=1e-20)).to(convolution_type(matrix.device))
    linear, cubic, quintic = _QUINTIC
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=cubic, alpha=quintic), x, beta=linear)
    return x


class Rule(nn.Module):
    """Turns a parameter's gradient into its step at rate 1. Its memory is in its buffers."""

    momentum: Tensor

    def __init__(self, parameter: Tensor) -> None:
        super().__init__()
        self.register_buffer("momentum", torch.zeros_like(parameter))


class Muon(Rule):
    """For filters: momentum whose singular values are all brought near 1.

    torch's own takes two axes only, and is missing from the torch of upstream FINN's container.
    """

    def forward(self, gradient: Tensor) -> Tensor:
        self.momentum.mul_(_MOMENTUM).add_(gradient)
        ahead = gradient.add_(self.momentum, alpha=_MOMENTUM).flatten(1)
        size = _ADAM_STEP_SIZE * max(ahead.shape) ** 0.5
        return orthogonalised(ahead).reshape(gradient.shape) * size


class PooledAdam(Rule):
    """For tables, whose gradients are mostly noise.

    A column has one step size, so a rare leaf moves less than a common one. Each leaf also gets
    some of the gradient of the leaves that took the same decisions.
    """

    squares: Tensor
    weight: Tensor  # of the steps so far in `squares`
    mixing: Tensor

    def __init__(self, table: Tensor, sharing: float) -> None:
        super().__init__(table)
        _, leaves, columns = table.shape
        bits = torch.arange(leaves)[:, None] >> torch.arange(leaves.bit_length() - 1) & 1
        signs = 2.0 * bits - 1
        mixing = torch.eye(leaves) + sharing * signs @ signs.T / leaves
        self.register_buffer("mixing", mixing.to(table.device), persistent=False)
        self.register_buffer("squares", table.new_zeros(columns))
        self.register_buffer("weight", table.new_zeros(()))

    def forward(self, gradient: Tensor) -> Tensor:
        gradient = self.mixing @ gradient
        self.momentum.lerp_(gradient, 1 - _MOMENTUM)
        self.squares.lerp_(gradient.square_().flatten(0, 1).mean(0), 1 - _SLOW_MOMENTUM)
        self.weight.lerp_(torch.ones_like(self.weight), 1 - _SLOW_MOMENTUM)
        return torch.div(self.momentum, (self.squares / self.weight).sqrt() + 1e-12, out=gradient)


@dataclass(frozen=True)
class Trained:
    parameter: nn.Parameter
    share: float = 1.0  # of the learning rate
    rule: Callable[[Tensor], Rule] | None = None  # in place of AdamW


class Optimiser:
    def __init__(self, trained: Iterable[Trained], weight_decay: float) -> None:
        self._weight_decay, self._rules = weight_decay, nn.ModuleList()
        self._ruled: list[Trained] = []
        groups: dict[tuple[float, bool], list[nn.Parameter]] = {}
        for entry in filter(lambda entry: entry.parameter.requires_grad, trained):
            if entry.rule:
                self._ruled.append(entry)
                self._rules.append(entry.rule(entry.parameter))
            else:
                key = entry.share, entry.parameter.ndim > 1
                groups.setdefault(key, []).append(entry.parameter)
        self._adam = torch.optim.AdamW(
            [
                {"params": members, "share": share, "weight_decay": weight_decay * decays}
                for (share, decays), members in groups.items()
            ],
            fused=True,
        )

    @torch.no_grad()
    def step(self, rate: float) -> None:
        """Uses the gradients up."""
        for group in self._adam.param_groups:
            group["lr"] = rate * group["share"]
        self._adam.step()
        self._adam.zero_grad()
        for entry, rule in zip(self._ruled, self._rules, strict=True):
            parameter, own_rate = entry.parameter, rate * entry.share
            if parameter.grad is not None:
                if self._weight_decay:
                    parameter.mul_(1 - own_rate * self._weight_decay)
                parameter.add_(rule(parameter.grad), alpha=-own_rate)
                parameter.grad = None

    def state_dict(self) -> dict[str, Any]:
        return {"adam": self._adam.state_dict(), "rules": self._rules.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._adam.load_state_dict(state["adam"])
        self._rules.load_state_dict(state["rules"])
