"""AdamW, and two variants of Muon for the parameters that learn faster with them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

_MOMENTUM = 0.9
_QUINTIC = 3.4445, -4.7750, 2.0315  # five rounds of it take 0.003 to 1 into about 0.7 to 1.2
_ADAM_STEP_SIZE = 0.2  # the RMS of Adam's updates; Muon's match it, so one learning rate suits both
_FACTOR = "share"  # the key of a group's learning rate factor, as checkpoints store it


def _product(left: Tensor, right: Tensor) -> Tensor:
    """On AMD's processors NumPy's BLAS takes half the time of torch's."""
    return torch.from_numpy(left.numpy() @ right.numpy()) if left.is_cpu else left @ right


def orthogonalised(matrix: Tensor) -> Tensor:
    """Newton-Schulz rounds, taken on the small Gram matrix and applied to the matrix once."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    x = matrix / matrix.norm().clamp(min=1e-20)
    gram, (linear, cubic, quintic) = _product(x, x.T), _QUINTIC
    factor = None
    for rounds_left in reversed(range(5)):
        step = _product(gram, gram).mul_(quintic).add_(gram, alpha=cubic)
        step.diagonal().add_(linear)
        factor = step if factor is None else _product(step, factor)
        gram = _product(_product(step, gram), step) if rounds_left else gram
    assert factor is not None
    return _product(factor, x)


class Rule(nn.Module):
    """Turns a parameter's gradient into its update at learning rate 1. Buffers hold the state."""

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


class TableMuon(Rule):
    """For tables, in which one leaf's gradient is mostly noise.

    A level's decision acts like an input of -1 or 1, with a row of weights that all leaves share.
    Those rows take Muon's step. Each leaf adds a smaller step along its own gradient.
    """

    signs: Tensor  # (leaves, depth): the decisions that lead to each leaf

    def __init__(self, table: Tensor, leaf_share: float) -> None:
        super().__init__(table)
        leaves, self._leaf_share = table.shape[1], leaf_share
        bits = torch.arange(leaves)[:, None] >> torch.arange(leaves.bit_length() - 1) & 1
        self.register_buffer("signs", (2.0 * bits - 1).to(table.device), persistent=False)

    def forward(self, gradient: Tensor) -> Tensor:
        torch.add(gradient, self.momentum, alpha=_MOMENTUM, out=self.momentum)
        ahead = gradient.add_(self.momentum, alpha=_MOMENTUM)
        by_level = self.signs.T @ ahead
        rows, depth = by_level.flatten(0, 1), self.signs.shape[1]
        size = _ADAM_STEP_SIZE * (max(rows.shape) / depth) ** 0.5
        steps = orthogonalised(rows).view(by_level.shape) * size
        column_sizes = (rows.square().mean(0) / len(self.signs)).sqrt() + 1e-20
        ahead *= _ADAM_STEP_SIZE * self._leaf_share / column_sizes
        return ahead.baddbmm_(self.signs.expand(len(ahead), -1, -1), steps)


@dataclass(frozen=True)
class Trained:
    parameter: nn.Parameter
    learning_rate_factor: float = 1.0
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
                key = entry.learning_rate_factor, entry.parameter.ndim > 1
                groups.setdefault(key, []).append(entry.parameter)
        self._adam = torch.optim.AdamW(
            [
                {"params": members, _FACTOR: factor, "weight_decay": weight_decay * decays}
                for (factor, decays), members in groups.items()
            ],
            fused=True,
        )

    @torch.no_grad()
    def step(self, learning_rate: float) -> None:
        """Update the parameters, and clear their gradients."""
        for group in self._adam.param_groups:
            group["lr"] = learning_rate * group[_FACTOR]
        self._adam.step()
        self._adam.zero_grad()
        for entry, rule in zip(self._ruled, self._rules, strict=True):
            parameter, own_rate = entry.parameter, learning_rate * entry.learning_rate_factor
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
