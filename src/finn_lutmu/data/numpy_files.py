""".npy and .npz files."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from finn_lutmu.data.arrays import StoredData, checked_split
from finn_lutmu.data.limits import check_expansion
from finn_lutmu.util.errors import LutmuError

_KEYS = ("x_train", "y_train", "x_test", "y_test")


def _load(path: Path) -> dict[str, np.ndarray]:
    try:
        content = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(content, np.ndarray):
            return {"x_train": content}
        with content:
            unpacked_bytes = sum(member.file_size for member in content.zip.infolist())
            check_expansion(path, path.stat().st_size, unpacked_bytes)
            names = {name.lower(): name for name in content.files}
            if "x_train" not in names and "x_test" not in names:
                raise LutmuError(
                    f"{path} has the arrays {', '.join(content.files) or 'none'}. "
                    f"Name them {', '.join(_KEYS)}."
                )
            return {key: content[names[key]] for key in _KEYS if key in names}
    except (OSError, ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error):
        raise LutmuError(
            f"{path} is cut off, or holds more than plain numeric arrays. Save it again with "
            "numpy.save or numpy.savez."
        ) from None


def read_numpy_file(path: Path) -> StoredData:
    return _stored(_load(path), path)


def read_numpy_folder(folder: Path) -> StoredData | None:
    """x_train.npy and its fellows: the form for labelled arrays that do not fit in memory."""
    paths = {path.name.lower(): path for path in folder.iterdir()}
    arrays = {key: _load(paths[f"{key}.npy"])["x_train"] for key in _KEYS if f"{key}.npy" in paths}
    return _stored(arrays, folder) if arrays.keys() & {"x_train", "x_test"} else None


def _stored(arrays: dict[str, np.ndarray], path: Path) -> StoredData:
    splits = {}
    for split in ("train", "test"):
        if f"x_{split}" in arrays:
            where = str(path) if path.suffix.lower() == ".npy" else f"x_{split} of {path}"
            splits[split] = checked_split(arrays[f"x_{split}"], arrays.get(f"y_{split}"), where)
    return StoredData(str(path), splits.get("train"), splits.get("test"))
