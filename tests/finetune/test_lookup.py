import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from finn_lutmu.finetune.lookup import look_up
from finn_lutmu.finetune.soft_trees import SoftTrees, look_up_densely
from finn_lutmu.graph.windows import Windows
from tests import reference

PAIRS = st.tuples(st.integers(1, 3), st.integers(1, 2))


def results(function, seed, depth, codebooks, columns, top, geometry, fixed):
    random = torch.Generator().manual_seed(seed)
    image = torch.randint(8, (14, 7, 6, 9), generator=random).float().requires_grad_(not fixed)
    x = Windows(image, *geometry)
    dims = torch.randint(9, (codebooks, depth), generator=random)
    values = (7 * torch.rand(codebooks, 2**depth - 1, generator=random)).requires_grad_(not fixed)
    shape = x.positions * codebooks, 2**depth, columns
    table = torch.randint(4, shape, generator=random).float() * (top // 3)
    table[0, 0, 0] = top
    table.requires_grad_()
    trees = SoftTrees(dims, values, 1 + torch.rand(codebooks, depth, generator=random))
    sums = function(x, trees, table)
    sums.backward(torch.randn(sums.shape, generator=random))
    each_tree = list(zip(dims.tolist(), values.tolist(), strict=True))
    leaves = [
        [reference.leaf_of(pixel, *tree) for pixel in window for tree in each_tree]
        for window in x.view().reshape(len(sums), -1, 9)[:20].tolist()
    ]
    assert torch.equal(sums[:20], table[torch.arange(len(table)), torch.tensor(leaves)].sum(1))
    return [sums.detach(), table.grad, *([] if fixed else [image.grad, values.grad])]


@given(
    st.integers(0, 999),
    st.integers(1, 6),
    st.integers(1, 4),
    st.sampled_from([5, 16, 37]),
    st.sampled_from([15, 1023 * 64]),  # sums of the second outgrow int16
    st.tuples(PAIRS, PAIRS, PAIRS).map(lambda sizes: (sizes[0][::-1], *sizes[1:])),
    st.booleans(),
)
def test_the_kernels_give_what_autograd_derives(seed, depth, books, columns, top, geometry, fixed):
    case = seed, depth, books, columns, top, geometry, fixed
    for actual, wanted in zip(
        results(look_up, *case), results(look_up_densely, *case), strict=True
    ):
        assert np.allclose(actual, wanted, rtol=1e-3, atol=2e-3 * wanted.abs().max().item())


def test_a_decisions_gradient_is_the_difference_that_flipping_it_makes():
    x = torch.tensor([[0.0, 1.0]], requires_grad=True)
    trees = SoftTrees(torch.tensor([[0, 1]]), torch.full((1, 3), 0.5), torch.ones(1, 2))
    look_up(x, trees, torch.tensor([[[1.0], [4.0], [9.0], [16.0]]])).sum().backward()
    assert torch.allclose(x.grad, torch.tensor([[16.0 - 4, 4 - 1]]) / 1.25**2)


def test_threads_change_no_bit(monkeypatch):
    case = 0, 5, 4, 37, 15, ((3, 3), (1, 1), (1, 1)), False
    alone = results(look_up, *case)
    monkeypatch.setattr("finn_lutmu.training.threads._LEAST_WORK", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert all(map(torch.equal, results(look_up, *case), alone))
