"""Learns which inputs the trees of an unfolded table read, where any can be had at no cost.

As RigL (arXiv 1911.11134) does for weights, it drops the levels that matter least, and grows new
ones on the inputs that best explain what is left of the gradient.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from finn_lutmu.finetune.layers import exported

_MEMORY = 0.5  # of the correlations, from one rewiring to the next


def merged_at(level: int, entries: Tensor, shares: Tensor) -> Tensor:
    """(codebooks, leaves, outputs) entries, in which each pair that one level tells apart has its
    mean. `shares`, (codebooks, leaves, 1), says how often each leaf is reached.
    """
    halves = len(entries), 2**level, 2, entries.shape[1] >> level + 1, -1
    pairs, weights = entries.reshape(halves), shares.reshape(halves)
    means = (pairs * weights).sum(2, keepdim=True) / weights.sum(2, keepdim=True)
    return means.expand_as(pairs).reshape(entries.shape)


class Wires(nn.Module):
    """For trees whose levels all test whether an input is above one `split_value`."""

    correlations: Tensor  # (inputs, outputs): of each input's bit with each sum's gradient
    variances: Tensor  # (inputs,)

    def __init__(self, inputs: int, outputs: int, split_value: float) -> None:
        super().__init__()
        self._split_value = split_value
        self.register_buffer("correlations", torch.zeros(inputs, outputs))
        self.register_buffer("variances", torch.full((inputs,), 0.25))

    def observe(self, vectors: Tensor, gradient: Tensor) -> None:
        bits = (vectors.detach().flatten(0, -2) > self._split_value).float()
        bits -= bits.mean(0)
        self.variances.lerp_(bits.square().mean(0), 0.1)
        self.correlations.addmm_(bits.T, gradient.flatten(0, -2))

    def changes(
        self,
        dims: np.ndarray,
        live: np.ndarray,
        losses: np.ndarray,
        sensitivity: np.ndarray,
        available: np.ndarray,
        count: int,
    ) -> Iterator[tuple[int, int]]:
        """The codebooks and levels with a new input: all whose own is gone, and so many more.

        Args:
            dims: (codebooks, depth), which it changes as it goes.
            live: (codebooks, outputs), the connections.
            losses: (codebooks, depth), what each level is worth.
            sensitivity: (outputs,), the squared gradient of each sum.
            available: A mask of the inputs.
            count: Of trees that change their weakest level.
        """
        variances = exported(self.variances)[:, None] + 0.01
        gains = exported(self.correlations) ** 2 / (variances * (sensitivity + 1e-20))
        gains = (gains + 1e-20) * available[:, None]
        promise = (gains @ live.T).max(axis=0) / (losses.min(axis=1) + 1e-20)
        weakest = [(tree, losses[tree].argmin()) for tree in np.argsort(-promise)[:count]]
        for tree, level in [*np.argwhere(~available[dims]), *weakest]:
            offers = gains[:, live[tree]].sum(axis=1)
            offers[dims[tree]] = 0
            if offers.any():
                dims[tree, level] = chosen = offers.argmax()
                gains[chosen, live[tree]] *= 1e-6  # or each tree of these columns would take it
                yield tree, level
        self.correlations *= _MEMORY if count else 1
