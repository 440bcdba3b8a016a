"""A folder of IDX files, as MNIST and its relatives come."""

import gzip
import math
import re
import zlib
from pathlib import Path

import numpy as np

from finn_lutmu.data.arrays import StoredData, checked_split
from finn_lutmu.errors import LutmuError

_NAME = re.compile(
    r"(?:^|[-_])(train|t10k|test)[-_](images|labels)[-_.]idx\d[-_.]\w+(\.gz)?$", re.I
)
_ELEMENT_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}


def find_idx_files(folder: Path) -> dict[tuple[str, str], Path]:
    """The files by (split, kind). A plain file is taken over its gzipped twin."""
    files: dict[tuple[str, str], Path] = {}
    for path in sorted(folder.iterdir()):
        if path.is_file() and not path.name.startswith(".") and (match := _NAME.search(path.name)):
            split = "train" if match[1].lower() == "train" else "test"
            taken = files.setdefault((split, match[2].lower()), path)
            if path.name not in (taken.name, f"{taken.name}.gz"):
                raise LutmuError(f"{folder} has both {taken.name} and {path.name}. Keep one.")
    return files


def _read_array(path: Path) -> np.ndarray:
    try:
        with path.open("rb") as plain:
            zipped = plain.read(2) == b"\x1f\x8b"
        with gzip.open(path) if zipped else path.open("rb") as file:
            zero, element, dimensions = np.frombuffer(file.read(4), ">u2,u1,u1")[0].tolist()
            shape = np.frombuffer(file.read(4 * dimensions), ">u4").tolist()
            dtype = np.dtype(_ELEMENT_TYPES[-1 if zero else element])
            content = file.read(math.prod(shape) * dtype.itemsize + 1)
            return np.frombuffer(content, dtype).reshape(shape)
    except (OSError, EOFError, ValueError, LookupError, MemoryError, OverflowError, zlib.error):
        raise LutmuError(f"{path} is cut off, or is no IDX file. Copy it again.") from None


def read_idx_folder(folder: Path) -> StoredData:
    files = find_idx_files(folder)
    splits = {}
    for split in ("train", "test"):
        if images := files.get((split, "images")):
            labels = files.get((split, "labels"))
            y = _read_array(labels) if labels else None
            splits[split] = checked_split(_read_array(images), y, str(images))
    if not splits:
        raise LutmuError(f"{folder} has labels but no images. Add train-images-idx3-ubyte.")
    return StoredData(str(folder), splits.get("train"), splits.get("test"))
