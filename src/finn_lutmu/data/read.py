"""Picks the reader for a path."""

import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

from finn_lutmu.data.arrays import Reading, StoredData
from finn_lutmu.data.cifar import read_cifar_batches
from finn_lutmu.data.idx import read_idx_files
from finn_lutmu.data.image_folders import IMAGE_TYPES, is_image, read_image_folders
from finn_lutmu.data.in_memory import read_in_memory
from finn_lutmu.data.listing import ARCHIVE_SUFFIX, File, all_files, top_files, walk
from finn_lutmu.data.numpy_files import read_numpy_file, read_numpy_folder
from finn_lutmu.data.split_names import by_split, split_named
from finn_lutmu.util.errors import LutmuError

_PACKED = r"(\.gz|\.bz2|\.xz)?$"
_TABLE = re.compile(rf"\.(csv|tsv|data|parquet|pq|xls[xm]){_PACKED}", re.I)
_TEXT = re.compile(rf"\.(txt|tab|dat|test){_PACKED}", re.I)  # a table, or a README
_FEW_PICTURES = 20


def read_data(
    path: Path | object,
    target_columns: Sequence[str] = (),
    inputs: Sequence[str] = (),
    dropped: Sequence[str] = (),
    as_it_is: bool = False,
) -> StoredData:
    """Read a file or a folder, or take data that a script holds in memory.

    Args:
        target_columns: those of a table that hold its labels or targets.
        inputs: the columns that a built model reads. A table that has them all loses its others.
        dropped: columns to leave out.
        as_it_is: whether a table's inputs may be categories, or be missing, which gives NaN.
    """
    reading = Reading(tuple(target_columns), tuple(inputs), tuple(dropped), as_it_is)
    if not isinstance(path, Path):
        return read_in_memory(path, reading)
    if not path.exists():
        raise LutmuError(f"there is no data at {path}. Check the path.")
    entries = [path]
    if path.is_dir():
        for folder, names in walk(path):  # images are too many to look at
            entries += [folder, *(folder / name for name in names if not is_image(name))]
    stats = (entry.stat() for entry in entries if entry.exists())
    changed = tuple((stat.st_mtime_ns, stat.st_size) for stat in stats)
    try:
        return _read(path, reading, path.resolve(), changed)
    except MemoryError:
        raise LutmuError(
            f"{path} is too large for this machine's memory. Give fewer samples, or save them as "
            "x_train.npy and y_train.npy in a folder: those are read as they are needed."
        ) from None


def _read_batches(files: list[File], name: str) -> StoredData | None:
    return read_idx_files(files, name) or read_cifar_batches(files, name)


def _table_files(files: list[File], name: str, has_targets: bool) -> dict[str, File]:
    """The table of each split. There are none if the data is images, with lists beside them."""
    pictures = [file.folder for file in files if is_image(file.name)]
    if not has_targets and (len(pictures) >= _FEW_PICTURES or len(set(pictures) - {()}) > 1):
        return {}
    tables = {file.name: file for file in files if _TABLE.search(file.name)}
    for file in files:
        if _TEXT.search(file.name) and (len(files) == 1 or split_named(file.base_name)):
            tables[file.name] = file
    for packed in [key for key in tables if key.rpartition(".")[0] in tables]:
        del tables[packed]
    if len(tables) == 1:
        (file,) = tables.values()
        is_named = split_named(file.base_name, anywhere=True) or any(map(split_named, file.folder))
        if len(files) == 1 or not is_named:  # or else the training split may be in another form
            return {"train": file}
    splits = by_split(tables, name)
    if tables and not splits:
        raise LutmuError(
            f"{name} has the tables {', '.join(list(tables)[:9])}. Give one, or name them train, "
            "val and test."
        )
    return splits


@lru_cache(maxsize=1)  # every step of a build asks for the same data
def _read(path: Path, reading: Reading, *identity: object) -> StoredData:
    name = str(path)
    if path.is_dir():
        if data := _read_batches(top_files(path), name) or read_numpy_folder(path):
            return data
    elif path.suffix.lower() in (".npy", ".npz"):
        return read_numpy_file(path)
    is_container = path.is_dir() or ARCHIVE_SUFFIX.search(path.name)
    entries = all_files(path) if is_container else [File(path.name, path.parent)]
    files = [entry for entry in entries if entry.base_name]
    if data := _read_batches(files, name) if is_container else None:
        return data
    if tables := _table_files(files, name, bool(reading.targets)):
        from finn_lutmu.data.tables import read_tables  # only now: it is slow to load

        return read_tables(tables, name, reading)
    if data := read_image_folders(entries, name) if is_container else None:
        return data
    found = f", only files such as {files[0].name}" if files and is_container else ""
    raise LutmuError(
        f"{path} holds no data that lutmu reads{found}. Give a .csv, .tsv, .xlsx, .parquet, .npz "
        f"or .npy file, or a folder or archive of tables, IDX files, CIFAR batches or images "
        f"({IMAGE_TYPES})."
    )
