"""Uniform quantisers with straight-through gradients, in few passes over a tensor on the CPU."""

from typing import Any

import numpy as np
import torch
from numba import njit
from torch import Tensor

_LEAST_SIZE = 1e-10  # of a filter, so that one of zeros has a step too


@njit(cache=True, nogil=True, fastmath=True)
def _round(x: np.ndarray, numbers: np.ndarray, out: np.ndarray) -> None:
    step, lowest, highest = numbers[0], numbers[1], numbers[2]
    for place in range(len(x)):
        out[place] = np.rint(min(max(x[place] / step, lowest), highest)) * step


@njit(cache=True, nogil=True, fastmath=True)
def _pass_back(x: np.ndarray, numbers: np.ndarray, gradient: np.ndarray, out: np.ndarray) -> float:
    """Fills `out` with the gradient of x, and returns that of the step."""
    step, lowest, highest, low = numbers[0], numbers[1], numbers[2], numbers[3]
    high, by_step = highest + np.float32(0.5), np.float32(0)
    for place in range(len(x)):
        real = x[place] / step
        passed = gradient[place] * np.float32((real > low) & (real < high))
        by_step += gradient[place] * np.rint(min(max(real, lowest), highest)) - passed * real
        out[place] = passed
    return float(by_step)


class _Activations(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, step: Tensor, lowest: int, highest: int) -> Tensor:
        values, out = x.detach().contiguous().numpy().ravel(), torch.empty(x.shape)
        numbers = np.array([step.item(), lowest, highest, lowest and lowest - 0.5], np.float32)
        context.kept = values, numbers, step.shape
        _round(values, numbers, out.numpy().ravel())
        return out

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        values, numbers, step_shape = context.kept
        del context.kept
        gradient, by_x = gradients[0].contiguous().numpy().ravel(), torch.empty(gradients[0].shape)
        by_step = _pass_back(values, numbers, gradient, by_x.numpy().ravel())
        return by_x, torch.full(step_shape, by_step), None, None


def round_activations(x: Tensor, step: Tensor, lowest: int, highest: int) -> Tensor:
    """To `lowest` to `highest` steps. From a `lowest` of 0 it is a ReLU too."""
    return _Activations.apply(x, step, lowest, highest)


class _Filters(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, weights: Tensor, highest: int, by_mean: bool) -> tuple[Tensor, ...]:
        rows = weights.detach().flatten(1)
        sizes = rows.abs()
        largest = None if by_mean else torch.from_numpy(sizes.numpy().argmax(1))[:, None]
        size = sizes.mean(1, keepdim=True) if largest is None else sizes.gather(1, largest)
        steps = size.clamp(min=_LEAST_SIZE) / highest
        reals = torch.div(rows, steps, out=sizes)
        whole = reals.round().clamp_(-highest, highest)
        context.kept = rows, reals.sub_(whole), largest, highest
        context.mark_non_differentiable(steps := steps.flatten())
        return whole.mul_(steps[:, None]).view(weights.shape), steps

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        rows, errors, largest, highest = context.kept
        del context.kept
        by_rows = gradients[0].clone(memory_format=torch.contiguous_format).flatten(1)
        by_size = errors.mul_(by_rows).sum(1, keepdim=True) / -highest
        if largest is None:
            by_rows.addcmul_(rows.sign(), by_size / rows.shape[1])
        else:
            by_rows.scatter_add_(1, largest, rows.gather(1, largest).sign() * by_size)
        return by_rows.view(gradients[0].shape), None, None


def round_filters(weights: Tensor, highest: int, by_mean: bool) -> tuple[Tensor, Tensor]:
    """The rounded weights, and each filter's step: its largest or mean magnitude over `highest`.

    The first axis of `weights` runs over the filters. Gradients pass through the steps too.
    """
    return _Filters.apply(weights, highest, by_mean)
