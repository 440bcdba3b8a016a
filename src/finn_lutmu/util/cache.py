"""Keeps what tools made in the user's cache folder, by a digest of all that went into it.

Programs are never in a build's folder, as one from someone else could then run anything.
"""

import hashlib
import platform
import shutil
from contextlib import suppress
from pathlib import Path

import platformdirs

from finn_lutmu.util.atomic import atomic, file_digest

_MOST_BYTES = 2**30


def _folder() -> Path:
    return platformdirs.user_cache_path("finn-lutmu") / "compiled"


def key_of(*parts: object) -> str:
    return hashlib.sha256(repr((platform.platform(), parts)).encode()).hexdigest()[:32]


def fetch(key: str, target: Path) -> bool:
    """Copy the file with this key, if there is a whole one."""
    with suppress(OSError):
        for path in _folder().glob(f"{key}-*"):
            if path.name == f"{key}-{file_digest(Path(shutil.copy(path, target)))}":
                path.touch()
                return True
    return False


def store(key: str, file: Path) -> None:
    """Those used least recently make room. Where nothing can be written, nothing is kept."""
    with suppress(OSError):
        with atomic(_folder() / f"{key}-{file_digest(file)}") as draft:
            shutil.copy(file, draft)
        total = 0
        for path in sorted(_folder().iterdir(), key=lambda path: -path.stat().st_mtime):
            total += path.stat().st_size
            if total > _MOST_BYTES:
                path.unlink()
