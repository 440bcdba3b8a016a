import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from finn_lutmu.training.lookup import SoftTrees, look_up, one_hot_leaves, one_hot_leaves_in_torch
from tests import reference


def results(function, seed, depth, codebooks):
    random = torch.Generator().manual_seed(seed)
    x = torch.randint(8, (37, 9), generator=random).float().requires_grad_()
    dims = torch.randint(9, (codebooks, depth), generator=random)
    values = (7 * torch.rand(codebooks, 2**depth - 1, generator=random)).requires_grad_()
    table = torch.randint(16, (codebooks, 2**depth, 5), generator=random).float().requires_grad_()
    trees = SoftTrees(dims, values, 1 + torch.rand(codebooks, depth, generator=random))
    sums = function(x, trees, table)
    sums.backward(torch.randn(37, 5, generator=random))
    leaves = [
        [reference.leaf_of(row, *tree) for tree in zip(dims.tolist(), values.tolist(), strict=True)]
        for row in x.tolist()
    ]
    assert torch.equal(sums, table[torch.arange(codebooks), torch.tensor(leaves)].sum(1))
    return x.grad, values.grad, table.grad


@given(st.integers(0, 999), st.integers(1, 6), st.integers(1, 6))
def test_the_kernels_give_the_gradients_that_autograd_derives(seed, depth, codebooks):
    def by_autograd(x, trees, table):
        return torch.einsum("nck,ckm->nm", one_hot_leaves_in_torch(x, trees), table)

    def by_one_hot(x, trees, table):
        return torch.einsum("nck,ckm->nm", one_hot_leaves(x, trees, torch.float32), table)

    expected = results(by_autograd, seed, depth, codebooks)
    for function in (look_up, by_one_hot):
        for actual, wanted in zip(results(function, seed, depth, codebooks), expected, strict=True):
            assert np.allclose(actual, wanted, rtol=1e-3, atol=1e-3)


def test_a_decisions_gradient_is_the_difference_that_flipping_it_makes():
    x = torch.tensor([[0.0, 1.0]], requires_grad=True)
    trees = SoftTrees(torch.tensor([[0, 1]]), torch.full((1, 3), 0.5), torch.ones(1, 2))
    look_up(x, trees, torch.tensor([[[1.0], [4.0], [9.0], [16.0]]])).sum().backward()
    assert torch.allclose(x.grad, torch.tensor([[16.0 - 4, 4 - 1]]) / 1.25**2)
