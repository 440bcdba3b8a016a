import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from finn_lutmu.maddness.learn_trees import Product, leaf_centroids, learn_tied_trees, learn_trees
from finn_lutmu.maddness.trees import Trees, blocks_by_count, blocks_of_length
from tests import reference

seeds = st.integers(0, 2**16)


@given(seeds, st.integers(1, 6), st.integers(1, 5))
def test_encoding_matches_a_walk_down_the_tree(seed, depth, codebooks):
    random = np.random.default_rng(seed)
    dims = random.integers(7, size=(codebooks, depth))
    values = random.integers(-2, 2, (codebooks, 2**depth - 1))
    x = random.integers(-2, 3, (30, 7))
    expected = [
        [reference.leaf_of(row, *tree) for tree in zip(dims, values, strict=True)] for row in x
    ]
    assert Trees(dims, values).encode(x).tolist() == expected


def test_a_tie_goes_left():
    trees = Trees(np.array([[0]]), np.array([[3]]))
    assert trees.encode(np.array([[2], [3], [4]])).ravel().tolist() == [0, 0, 1]


@given(st.integers(1, 60), st.integers(1, 60))
def test_blocks_cover_every_input_once(inputs, size):
    for blocks in (blocks_of_length(inputs, size), blocks_by_count(inputs, min(size, inputs))):
        assert np.concatenate(blocks).tolist() == list(range(inputs))
        assert min(map(len, blocks)) >= 1


def squared_error(y, codes):
    return sum(((y[codes == c] - y[codes == c].mean(axis=0)) ** 2).sum() for c in np.unique(codes))


@given(seeds)
def test_the_root_is_the_best_split_that_brute_force_finds(seed):
    random = np.random.default_rng(seed)
    x, weights = random.integers(-3, 4, (80, 4)), random.normal(size=(4, 5))
    y = x @ weights
    best = min(squared_error(y, x[:, d] > v) for d, v in itertools.product(range(4), range(-3, 3)))
    trees = learn_trees(Product(x, weights), [np.arange(4)], 1)
    assert np.isclose(squared_error(y, trees.encode(x)[:, 0]), best)


def test_splits_follow_the_output_and_not_the_input():
    random = np.random.default_rng(0)
    x = np.stack([random.integers(100, size=500), random.integers(2, size=500)], axis=1)
    trees = learn_trees(Product(x, np.array([[0.0], [1.0]])), [np.arange(2)], 1)
    assert trees.split_dims.tolist() == [[1]]


@given(seeds, st.integers(1, 6))
def test_one_bit_inputs_are_their_own_code(seed, depth):
    x = np.random.default_rng(seed).integers(2, size=(20, 8))  # too few rows to fill the leaves
    trees = learn_trees(Product(x, np.eye(8)), [np.arange(8)], depth)
    assert not trees.split_values.any()
    assert len(set(trees.split_dims[0])) == depth


def test_constant_inputs_give_finite_centroids_for_every_leaf():
    x, blocks = np.full((10, 6), 5.0), blocks_of_length(6, 4)
    trees = learn_trees(Product(x, np.ones((6, 2))), blocks, 3)
    assert not trees.encode(x).any()
    assert all((centroids == 5).all() for centroids in leaf_centroids(x, trees, blocks))


def test_inputs_with_many_levels_are_split_where_they_part():
    random = np.random.default_rng(0)
    x = np.concatenate([random.integers(-30000, -20000, 200), random.integers(9000, 30000, 200)])
    trees = learn_trees(Product(x[:, None], np.ones((1, 1))), [np.arange(1)], 1)
    assert trees.encode(x[:, None])[:, 0].tolist() == [0] * 200 + [1] * 200


def test_tied_trees_take_the_dimension_that_serves_both():
    x = np.random.default_rng(0).integers(2, size=(2000, 3))
    products = [Product(x, np.diag(gains)) for gains in ([1, 0.9, 0], [0, 0.9, 1])]
    assert [learn_trees(p, [np.arange(3)], 1).split_dims.item() for p in products] == [0, 2]
    assert [t.split_dims.item() for t in learn_tied_trees(products, [np.arange(3)], 1)] == [1, 1]


@given(st.integers(2, 5), st.integers(-8, 0), st.data())
def test_a_tree_on_one_input_gives_each_value_its_own_leaf_if_it_has_enough(depth, lowest, data):
    count = data.draw(st.integers(4, 2**depth))
    ever_rarer = np.repeat(lowest + np.arange(count), 1 + 2000 // 3 ** np.arange(count))
    trees = learn_trees(Product(ever_rarer[:, None], np.ones((1, 2))), [np.arange(1)], depth)
    assert len(np.unique(trees.encode(lowest + np.arange(count)[:, None]))) == count
