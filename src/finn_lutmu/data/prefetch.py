"""Decodes the coming batches of images in worker processes, while this one trains."""

import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader

from finn_lutmu.data.images import LazyImages
from finn_lutmu.util.errors import LutmuError

_MOST_WORKERS = 16  # each holds two batches


def decoded_ahead(images: LazyImages, batches: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """`images[indices]` for each batch of indices, in order."""

    def decode(indices: Any) -> Any:
        try:
            return images.take(indices)
        except LutmuError as error:  # raised in a worker, it would get a traceback in its message
            return error

    cores = len(os.sched_getaffinity(0)) // int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    jobs: Any = batches
    loader = DataLoader(
        jobs,
        batch_size=None,
        collate_fn=decode,
        num_workers=max(1, min(cores, len(batches), _MOST_WORKERS)),
        multiprocessing_context="fork",  # a spawned worker would run the user's script again
        generator=torch.Generator(),  # or it draws from the global one, which seeds networks
    )
    for batch in loader:
        if isinstance(batch, LutmuError):
            raise batch
        yield batch
