"""Gives each position of a window split values of its own, on the same channels.

Neighbouring pixels are much alike. Compared with one value, they repeat each other's bit. Compared
with different values, they together tell how large the channel is there, as a dithered image does.
"""

import numpy as np

from finn_lutmu.maddness.trees import Trees, repeated_dims

SPREAD = 1.0  # standard deviations of the channel, to either side of the shared value
_MOST_ROWS = 8192
_RAREST = 0.02  # the least share of inputs that a split value leaves on either side


def spread_over_positions(shared: Trees, x: np.ndarray, positions: int) -> Trees:
    """The trees of a whole window, from those of one pixel and sample pixels (rows, channels)."""
    dims, depth = shared.split_dims, shared.depth
    read = x[:: -(-len(x) // _MOST_ROWS)][:, dims]  # (rows, trees, depth)
    levels = np.repeat(np.arange(depth), 2 ** np.arange(depth))  # of each node
    same = dims[:, :, None] == dims[:, None, :]

    # One value for a level trains faster and takes fewer cells than one for each node. A level
    # that reads a channel again needs its nodes' values, to split what is left of the range.
    middles = np.stack([shared.split_values[:, levels == i].mean(1) for i in range(depth)], axis=1)
    again = np.tril(same, -1).any(axis=2)
    values = np.where(again[:, levels], shared.split_values, middles[:, levels])

    # Each further reading of a channel halves the gaps between its split values. Where the tree
    # tells all of its values apart, there are no gaps left to spread over.
    cells = 2 ** same.sum(axis=2)
    reach = 2 * SPREAD * read.std(axis=0) / cells * (np.ptp(read, axis=0) >= cells)
    lowest, highest = np.quantile(read, [_RAREST, 1 - _RAREST], axis=0, method="nearest")
    lowest, highest = lowest[:, levels], np.maximum(highest - 1, lowest)[:, levels]
    finely = cells[:, levels] > 2  # such a tree has split values to spare for the rare ends
    lowest = np.where(finely, np.minimum(lowest, values), lowest)
    highest = np.where(finely, np.maximum(highest, values), highest)
    first, last = (np.clip(values + side * reach[:, levels], lowest, highest) for side in (-1, 1))
    by_channel = np.tile(np.linspace(0, 1, positions)[:, None], x.shape[1])
    shares = np.random.default_rng(0).permuted(by_channel, axis=0)[:, dims[:, levels]]
    own = np.rint(first + shares * (last - first)).astype(np.int64)
    return Trees(repeated_dims(dims, positions, x.shape[1]), own.reshape(-1, len(levels)))
