"""Which windows read each pixel, in an order that keeps the backward pass in the cache.

A pixel is read by neighbouring windows at neighbouring positions. With the positions reversed, both
the windows' gradients and the table's rows lie side by side, and make one long run.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from finn_lutmu.graph.windows import Windows

_WINDOWS_AT_ONCE = 512


class Readings(NamedTuple):
    sources: np.ndarray  # (windows, positions): the pixel there
    blocks: list[np.ndarray]  # of runs: (pixel, first reversed position, first window, length)


def readings_of(windows: Windows) -> Readings:
    return _readings(windows.image.shape[:-1], windows.kernel, windows.stride, windows.dilation)


@lru_cache(maxsize=32)
def _readings(shape: torch.Size, *geometry: tuple[int, int]) -> Readings:
    numbered = Windows(torch.arange(shape.numel(), dtype=torch.int32).view(*shape, 1), *geometry)
    sources = numbered.unfold().flatten(0, -2).contiguous().numpy()
    blocks = [
        _runs(sources[start : start + _WINDOWS_AT_ONCE, ::-1], start, numbered.kernel[1])
        for start in range(0, len(sources), _WINDOWS_AT_ONCE)
    ]
    return Readings(sources, blocks)


def _runs(sources: np.ndarray, first_window: int, kernel_width: int) -> np.ndarray:
    window, position = (axis.ravel() for axis in np.indices(sources.shape))
    order = np.lexsort((position, sources.ravel(), position // kernel_width))
    reads = np.stack([sources.ravel(), position, first_window + window], axis=1)[order]
    follows = (np.diff(reads, axis=0) == (0, 1, 1)).all(axis=1)
    starts = np.flatnonzero(np.append(True, ~follows))
    return np.column_stack([reads[starts], np.diff(starts, append=len(reads))]).astype(np.int32)
