"""Times the fit of one layer on one core: trees, regression and rounding."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from finn_lutmu.maddness.fit import fit_table
from finn_lutmu.maddness.learn_trees import Product, learn_trees
from finn_lutmu.maddness.quantise import quantise_table
from finn_lutmu.maddness.trees import blocks_by_count

INPUTS = OUTPUTS = 256
CODEBOOKS, DEPTH, BITS = 32, 4, 4


def seconds_to_fit(rows: int) -> float:
    random = np.random.default_rng(0)
    x = random.integers(16, size=(rows, INPUTS), dtype=np.uint8).astype(np.float32)
    product = Product(x, random.integers(-8, 8, (INPUTS, OUTPUTS)).astype(np.float32))
    start = time.perf_counter()
    blocks = blocks_by_count(INPUTS, CODEBOOKS)
    trees = learn_trees(product, blocks, DEPTH)
    parts = np.array_split(x, -(-rows // 16384))
    batches = ((trees.encode(part), part @ product.weights) for part in parts)
    quantise_table(fit_table(product, trees, blocks, batches), BITS)
    return time.perf_counter() - start


def main() -> None:
    with threadpool_limits(1):
        seconds_to_fit(1000)  # loads the compiled kernels
        for rows in (20_000, 200_000):
            median = np.median([seconds_to_fit(rows) for _ in range(5)])
            print(f"{rows:>7,} rows: {median:.2f} s (median of 5)")


if __name__ == "__main__":
    main()
