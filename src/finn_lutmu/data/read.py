"""Picks the reader for a path."""

from functools import lru_cache
from pathlib import Path

from finn_lutmu.data.arrays import StoredData
from finn_lutmu.data.cifar import read_cifar_batches
from finn_lutmu.data.idx import read_idx_files
from finn_lutmu.data.image_folders import read_image_folders
from finn_lutmu.data.in_memory import read_in_memory
from finn_lutmu.data.listing import ARCHIVE_SUFFIX, File, all_files, top_files, walk
from finn_lutmu.data.numpy_files import read_numpy_file, read_numpy_folder
from finn_lutmu.util.errors import LutmuError


def read_data(path: Path | object) -> StoredData:
    """Read a file or a folder, or take data that a script holds in memory."""
    if not isinstance(path, Path):
        return read_in_memory(path)
    if not path.exists():
        raise LutmuError(f"there is no data at {path}. Check the path.")
    entries = [path]
    if path.is_dir():
        entries += [*path.iterdir(), *(folder for folder, _ in walk(path))]
    stats = (entry.stat() for entry in entries if entry.exists())
    return _read(path, path.resolve(), tuple((s.st_mtime_ns, s.st_size) for s in stats))


def _read_batches(files: list[File], name: str) -> StoredData | None:
    return read_idx_files(files, name) or read_cifar_batches(files, name)


@lru_cache(maxsize=1)  # every step of a build asks for the same data
def _read(path: Path, *identity: object) -> StoredData:
    name = str(path)
    if path.is_dir():
        if data := _read_batches(top_files(path), name) or read_numpy_folder(path):
            return data
    elif path.suffix.lower() in (".npy", ".npz"):
        return read_numpy_file(path)
    elif not ARCHIVE_SUFFIX.search(path.name):
        raise LutmuError(
            f"{path} is no .npz, .npy, tar or zip file. For IDX files, CIFAR batches or images, "
            "give their folder."
        )
    files = all_files(path)
    if data := _read_batches(files, name) or read_image_folders(files, name):
        return data
    raise LutmuError(
        f"{path} holds no data that lutmu reads. Give IDX files, CIFAR batches, images, or the "
        "path of a .npz or .npy file."
    )
