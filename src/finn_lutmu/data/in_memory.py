"""Samples that a script hands over: an array, a DataFrame, a pair, a Dataset or a DataLoader."""

import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from finn_lutmu.data.arrays import Reading, StoredData, checked_split
from finn_lutmu.util.errors import LutmuError
from finn_lutmu.util.progress import track

_last: list[tuple[object, list[np.ndarray]]] = []  # every step of a build asks for the same data


def _as_array(values: Any) -> np.ndarray:
    return np.asarray(values.detach().cpu() if hasattr(values, "detach") else values)


def _batches(source: Any, name: str) -> Iterator[list[np.ndarray]]:
    import torch  # only now: `lutmu --help` must not wait for it

    batched = isinstance(source, torch.utils.data.DataLoader) and source.batch_sampler is not None
    items = source
    if not isinstance(source, torch.utils.data.DataLoader | torch.utils.data.IterableDataset):
        items = map(source.__getitem__, range(len(source)))
    with torch.random.fork_rng(
        devices=[]
    ):  # so that a loader that shuffles does so alike each time
        torch.manual_seed(0)
        for item in track(items, "Reading samples"):
            parts = [_as_array(p) for p in (item[:2] if isinstance(item, tuple | list) else [item])]
            if parts[0].dtype.kind not in "biuf":
                raise LutmuError(
                    f"{name} gives a {type(item).__name__}. Have it give an input, or an (input, "
                    "label) pair, as tensors or arrays."
                )
            yield parts if batched else [part[None] for part in parts]


def _read_once(source: Any, name: str) -> list[np.ndarray]:
    """The inputs go through a temporary file, as they need not fit in memory."""
    with tempfile.TemporaryFile() as inputs, tempfile.TemporaryFile() as labels:
        files, forms = (inputs, labels), None
        for parts in _batches(source, name):
            own = [(part.dtype, part.shape[1:]) for part in parts]
            if own != (forms := forms or own):
                raise LutmuError(
                    f"{name} gives samples of different shapes or types. Use one of each."
                )
            for file, part in zip(files, parts, strict=False):
                file.write(part.tobytes())
        if not forms:
            raise LutmuError(f"{name} gives no samples. Give a few hundred or more.")
        return [
            np.memmap(file, dtype, "r").reshape(-1, *shape)
            for file, (dtype, shape) in zip(files, forms, strict=False)
        ]


def read_in_memory(source: Any, reading: Reading) -> StoredData:
    name = f"the {type(source).__name__} given as data"
    if isinstance(source, tuple | list):
        parts = list(source)
    elif hasattr(source, "__array__"):
        parts = [source]
    else:
        if not (_last and _last[0][0] is source):
            _last[:] = [(source, _read_once(source, name))]
        parts = _last[0][1]
    x, y, *_ = *parts, None, None
    names = None
    if hasattr(x, "columns"):
        from finn_lutmu.data import table_files, tables

        table = {"train": table_files.from_frame(x, name)}
        stored = tables.from_tables(
            table, name, reading if y is None else reading._replace(targets=())
        )
        if y is None or stored.train is None:
            return stored
        x, names = stored.train.x, stored.names
    split = checked_split(_as_array(x), None if y is None else _as_array(y), name, reading.as_it_is)
    return StoredData.of(name, {"train": split}, names)
