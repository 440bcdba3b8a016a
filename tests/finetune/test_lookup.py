import gc

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from finn_lutmu.finetune import sparse_lookup
from finn_lutmu.finetune.soft_trees import (
    SoftTrees,
    look_up_densely,
    nodes_on_paths,
    sides_of_decisions,
)
from finn_lutmu.finetune.sparse_lookup import look_up_sparsely
from finn_lutmu.graph.windows import Windows
from tests import reference

PAIRS = st.tuples(st.integers(1, 3), st.integers(1, 2))
BOTH = pytest.mark.parametrize("look_up", [look_up_densely, look_up_sparsely])


def soft_trees(dims, values, widths):
    dims, values = np.array(dims), np.array(values, np.float32)
    every = np.tile(dims, (len(values) // len(dims), 1))
    return SoftTrees(
        torch.tensor(dims),
        torch.tensor(values[:, nodes_on_paths(dims.shape[1])]),
        torch.tensor(widths, dtype=torch.float32),
        torch.tensor(sides_of_decisions(every, values)),
    )


def results(look_up, seed, depth, count, columns, top, geometry, by_level, batch=14):
    random = np.random.default_rng(seed)
    image = torch.tensor(random.integers(8, size=(batch, 7, 6, 9))).float().requires_grad_()
    x, dims = Windows(image, *geometry), random.integers(9, size=(count, depth))
    values = random.integers(7, size=(x.positions * count, 2**depth - 1)) + 0.5
    if by_level:
        values = values[:, np.log2(np.arange(1, 2**depth)).astype(int)]
    table = torch.tensor(random.integers(16, size=(len(values), 2**depth, columns)) * (top // 15.0))
    table = table.float()
    table[0, 0, 0] = top
    trees = soft_trees(dims, values, 1 + random.random((count, depth)))
    sums = look_up(x, trees, table.requires_grad_())
    # Bytes hold whole gradients up to 127 without loss.
    gradient = torch.tensor(random.integers(-20, 128, size=sums.shape)).float()
    gradient[0, 0] = 127
    sums.backward(gradient)

    every = list(zip(np.tile(dims, (x.positions, 1)).tolist(), values.tolist(), strict=True))
    leaves = [
        [reference.leaf_of(window[book // count], *tree) for book, tree in enumerate(every)]
        for window in x.view().reshape(len(sums), -1, 9)[:20].tolist()
    ]
    assert torch.equal(sums[:20], table[torch.arange(len(table)), torch.tensor(leaves)].sum(1))
    return [sums.detach(), table.grad, image.grad]


def assert_alike(*case):
    for actual, wanted in zip(
        results(look_up_sparsely, *case), results(look_up_densely, *case), strict=True
    ):
        assert np.allclose(actual, wanted, rtol=1e-3, atol=1e-3 * wanted.abs().max().item())


@given(
    st.integers(0, 999),
    st.sampled_from([(1, 5), (2, 32), (3, 70), (4, 16), (4, 128), (5, 7), (6, 3)]),
    st.integers(1, 6),
    st.sampled_from([15, 255, 65535]),
    st.tuples(PAIRS, PAIRS, PAIRS).map(lambda sizes: (sizes[0][::-1], *sizes[1:])),
    st.booleans(),
)
def test_the_kernels_give_what_autograd_derives(seed, sizes, count, top, shape, by_level):
    depth, columns = sizes
    assert_alike(seed, depth, count, columns, top, shape, by_level)


@pytest.mark.parametrize(("count", "batch"), [(2, 200), (9000, 1)])
def test_no_16_bit_sum_overflows(count, batch):
    assert_alike(0, 1, count, 5, 15, ((1, 1), (1, 1), (1, 1)), True, batch)


def input_gradient(look_up, inputs, trees, table):
    x = torch.tensor([[[inputs]]], requires_grad=True)
    windows = Windows(x, (1, 1), (1, 1), (1, 1))
    look_up(windows, trees, torch.tensor(table).view(1, -1, 1)).sum().backward()
    return x.grad.flatten().tolist()


@BOTH
def test_a_decisions_gradient_is_the_difference_that_flipping_it_makes(look_up):
    trees = soft_trees([[0, 1]], [[0.5] * 3], [[2, 2]])
    gradient = input_gradient(look_up, [0.0, 1.0], trees, [1.0, 4.0, 9.0, 15.0])
    assert gradient == pytest.approx([(15 - 4) * 0.375, (4 - 1) * 0.375], rel=0.01)


@BOTH
def test_an_input_that_is_read_twice_crosses_one_value_at_a_time(look_up):
    trees = soft_trees([[0, 0]], [[3.5, 0.5, 7.5]], [[1, 1]])
    gradient = input_gradient(look_up, [3.0], trees, [1.0, 4.0, 9.0, 15.0])
    assert gradient == pytest.approx([(9 - 4) * 0.5], rel=0.01)


def test_threads_change_no_bit(monkeypatch):
    case = 0, 5, 9, 70, 15, ((3, 3), (1, 1), (1, 1)), False
    alone = results(look_up_sparsely, *case)
    monkeypatch.setattr("finn_lutmu.kernels.threads._LEAST_WORK", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert all(map(torch.equal, results(look_up_sparsely, *case), alone))


def test_sampled_windows_give_the_gradients_on_average():
    random, generator = np.random.default_rng(0), torch.Generator().manual_seed(0)
    image = torch.randint(8, (12, 12, 12, 16), generator=generator).float().requires_grad_()
    table = torch.randint(16, (36, 16, 20), generator=generator).float().requires_grad_()
    values = random.integers(7, size=(36, 15)) + 0.5
    trees = soft_trees(random.permutation(16).reshape(4, 4), values, np.full((4, 4), 2))
    x = Windows(image, (3, 3), (1, 1), (1, 1))
    slope = torch.tensor(
        random.normal(size=(1200, 20)) * random.normal(size=(1200, 1)) ** 2
    ).float()
    wanted = torch.autograd.grad(look_up_densely(x, trees, table), (image, table), slope)
    draws = [
        torch.autograd.grad(look_up_sparsely(x, trees, table, 0.2), (image, table), slope * size)
        for size in torch.linspace(0.9, 1.1, 200)
    ]
    for got, expected in zip(zip(*draws, strict=True), wanted, strict=True):
        assert (got[100] - expected).norm() > 0.2 * expected.norm()
        assert (torch.stack(got).mean(0) - expected).norm() < 0.05 * expected.norm()


def test_a_batchs_arrays_go_with_its_gradient():
    gc.collect()
    gc.disable()
    try:
        results(look_up_sparsely, 0, 4, 4, 16, 15, ((1, 1), (1, 1), (1, 1)), True)
        assert not any(type(thing) is sparse_lookup._Layer for thing in gc.get_objects())
    finally:
        gc.enable()
