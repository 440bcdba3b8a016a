"""Picks the reader for a path."""

from functools import lru_cache
from pathlib import Path

from finn_lutmu.data.arrays import StoredData
from finn_lutmu.data.idx import find_idx_files, read_idx_folder
from finn_lutmu.data.numpy_files import read_numpy_file
from finn_lutmu.errors import LutmuError


def read_data(path: Path) -> StoredData:
    if not path.exists():
        raise LutmuError(f"there is no data at {path}. Check the path.")
    entries = [path, *path.iterdir()] if path.is_dir() else [path]
    stamps = tuple((s.st_mtime_ns, s.st_size) for s in map(Path.lstat, entries))
    return _read(path, path.resolve(), stamps)


@lru_cache(maxsize=1)  # every step of a build asks for the same data
def _read(path: Path, *identity: object) -> StoredData:
    if path.is_dir() and find_idx_files(path):
        return read_idx_folder(path)
    if path.is_file() and path.suffix.lower() in (".npy", ".npz"):
        return read_numpy_file(path)
    raise LutmuError(f"{path} holds no data that lutmu reads. Give IDX files, a .npz or a .npy.")
