"""Times one LUT-MU training step against the textbook form, and measures the peak memory of each.

Both round the table in the forward pass, give gradients to the table, the split values and the
input, and take a fused Adam step.
"""

import time
import tracemalloc
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.profiler import ProfilerActivity, profile

from finn_lutmu.finetune.integers import Integers
from finn_lutmu.finetune.lookup import look_up
from finn_lutmu.finetune.soft_trees import SoftTrees

BATCH, CODEBOOKS, OUTPUTS, DEPTH, LENGTH = 256, 32, 256, 4, 8
LEAVES = 2**DEPTH


def path_signs() -> Tensor:
    """(leaves, nodes): 1 where a leaf's path goes right, -1 where it goes left."""
    signs = torch.zeros(LEAVES, LEAVES - 1)
    for leaf in range(LEAVES):
        for level in range(DEPTH):
            node = 2**level - 1 + (leaf >> (DEPTH - level))
            signs[leaf, node] = 2 * (leaf >> (DEPTH - 1 - level) & 1) - 1
    return signs


SIGNS = path_signs()
LEVELS = [level for level in range(DEPTH) for _ in range(2**level)]


def textbook(x: Tensor, trees: SoftTrees, table: Tensor) -> Tensor:
    """Dense one-hot codes with a softmax's gradient, and an einsum."""
    distances = x[:, trees.dims[:, LEVELS]] - trees.values
    soft = distances.tanh()
    scores = (soft + (distances.sign() - soft).detach()) @ SIGNS.T
    blurred = scores.softmax(-1)
    hard = torch.zeros_like(blurred).scatter_(-1, scores.argmax(-1, keepdim=True), 1)
    return torch.einsum("nck,ckm->nm", hard + blurred - blurred.detach(), table)


def make_step(forward: Callable[[Tensor, SoftTrees, Tensor], Tensor]) -> Callable[[], Tensor]:
    random = np.random.default_rng(0)
    x = torch.tensor(random.integers(16, size=(BATCH, CODEBOOKS * LENGTH))).float().requires_grad_()
    dims = random.integers(LENGTH, size=(CODEBOOKS, DEPTH)) + LENGTH * np.arange(CODEBOOKS)[:, None]
    values = nn.Parameter(
        torch.tensor(random.integers(15, size=(CODEBOOKS, LEAVES - 1)) + 0.5).float()
    )
    trees = SoftTrees(torch.tensor(dims), values, torch.ones(CODEBOOKS, DEPTH))
    table = Integers(random.integers(16, size=(CODEBOOKS, LEAVES, OUTPUTS)), 0, 15)
    gradient = torch.tensor(random.normal(size=(BATCH, OUTPUTS))).float()
    optimiser = torch.optim.Adam([table.latent, values], 1e-3, fused=True)

    def step() -> Tensor:
        sums = forward(x, trees, table())
        sums.backward(gradient)
        optimiser.step()
        optimiser.zero_grad()
        x.grad = None
        return sums.detach()

    return step


def peak_bytes(step: Callable[[], Tensor]) -> int:
    """torch's peak plus NumPy's, which is an upper bound where a step uses both."""
    tracemalloc.start()
    step()
    numpys = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as recorded:
        step()
    events = [e for e in recorded.profiler.kineto_results.events() if e.name() == "[memory]"]
    return numpys + max(np.cumsum([e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())]))


def main() -> None:
    torch.set_num_threads(1)
    steps = {"textbook": make_step(textbook), "lutmu": make_step(look_up)}
    assert torch.allclose(*(step() for step in steps.values())), "both must compute the same sums"
    seconds: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(10):  # in turns, so that a busy machine slows both alike
        for name, step in steps.items():
            for _ in range(30):
                start = time.process_time()
                step()
                seconds[name].append(time.process_time() - start)
    medians = {name: np.median(times) for name, times in seconds.items()}
    for name, step in steps.items():
        print(f"{name:>8}: {1000 * medians[name]:.2f} ms, peak {peak_bytes(step) / 1e6:.1f} MB")
    ratio = medians["textbook"] / medians["lutmu"]
    print(f"{ratio:.1f} times as fast, in CPU time on one core")


if __name__ == "__main__":
    main()
