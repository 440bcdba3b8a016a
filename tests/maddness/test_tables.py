import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from finn_lutmu.maddness import kernels
from finn_lutmu.maddness.fit import fit_table
from finn_lutmu.maddness.learn_trees import Product, learn_trees
from finn_lutmu.maddness.quantise import quantise_table
from finn_lutmu.maddness.regression import TableRegression
from finn_lutmu.maddness.trees import blocks_of_length

seeds = st.integers(0, 2**16)


def looked_up(codes, table):
    return sum(table[book, codes[:, book]] for book in range(len(table)))


@given(seeds, st.integers(1, 11), st.integers(1, 40))
def test_aggregate_adds_one_row_of_each_codebook(seed, codebooks, outputs):
    random = np.random.default_rng(seed)
    table = random.integers(2**16, size=(codebooks, 8, outputs), dtype=np.int32)
    codes = random.integers(8, size=(9, codebooks), dtype=np.uint8)
    assert np.array_equal(kernels.aggregate(codes, table), looked_up(codes, table))


@given(seeds, st.sampled_from([1, 3, 15, 31, 32, 100, 255]), st.integers(1, 5))
def test_thresholds_are_counted_in_any_order_and_with_ties(seed, steps, columns):
    random = np.random.default_rng(seed)
    thresholds = random.integers(-20, 20, (steps, columns)).astype(np.float32)
    values = random.integers(-22, 22, (60, columns)).astype(np.float32)
    expected = (values[:, None] >= thresholds).sum(axis=1)
    assert np.array_equal(kernels.count_thresholds(values, thresholds), expected)


@given(seeds, st.integers(1, 4), st.integers(1, 3))
def test_streamed_regression_equals_a_dense_ridge_solution(seed, codebooks, depth):
    random, leaves = np.random.default_rng(seed), 2**depth
    codes = random.integers(leaves, size=(300, codebooks), dtype=np.uint8)
    targets, prior = random.integers(50, size=(300, 3)), random.normal(size=(codebooks, leaves, 3))
    regression = TableRegression(codebooks, depth, 3)
    for part in np.array_split(np.arange(300), 4):
        regression.add(codes[part], targets[part])

    design = np.eye(leaves)[codes].reshape(300, -1)
    design -= design.mean(axis=0)
    normal = design.T @ design + 30 * np.eye(design.shape[1])
    expected = np.linalg.solve(normal, design.T @ targets + 30 * prior.reshape(-1, 3))
    assert np.allclose(regression.solve(prior).entries.reshape(-1, 3), expected)


def fit(x, weights, length, depth):
    blocks = blocks_of_length(x.shape[1], length)
    trees = learn_trees(Product(x, weights), blocks, depth)
    codes = trees.encode(x)
    return codes, fit_table(Product(x, weights), trees, blocks, [(codes, x @ weights)])


@given(seeds, st.integers(1, 6), st.integers(2, 16), st.booleans())
def test_integer_tables_stay_in_range_and_beat_the_mean(seed, depth, bits, shift_only):
    random = np.random.default_rng(seed)
    x, weights = random.integers(8, size=(2000, 11)), random.integers(-4, 4, (11, 5))
    codes, real = fit(x, weights, 3, depth)
    table = quantise_table(real, bits, shift_only)
    assert table.entries.min() >= 0 and table.entries.max() < 2**bits
    estimate = looked_up(codes, table.entries) * table.scales + table.offsets
    assert ((estimate - x @ weights) ** 2).mean() < 0.85 * (x @ weights).var(axis=0).mean()
    if shift_only:
        assert set(table.scales) <= {2.0**shift for shift in range(20)}
        assert len(set(table.scales)) == 1


def test_trees_that_read_every_bit_make_the_product_exact():
    random = np.random.default_rng(0)
    x, weights = random.integers(2, size=(3000, 12)), random.integers(-3, 4, (12, 7))
    codes, real = fit(x, weights, 4, 4)
    table = quantise_table(real, 12)
    estimate = looked_up(codes, table.entries) * table.scales + table.offsets
    assert np.array_equal(np.rint(estimate), x @ weights)


def test_constant_inputs_give_the_constant_product():
    x, weights = np.full((5, 6), 3), np.arange(12).reshape(6, 2)
    codes, real = fit(x, weights, 4, 3)
    table = quantise_table(real, 4)
    assert np.allclose(looked_up(codes, table.entries) * table.scales + table.offsets, x @ weights)
