"""Writes that leave either the old content or the new, never a part."""

import hashlib
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


def file_digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def atomic(target: Path) -> Iterator[Path]:
    """Yield a path for a file that takes the target's place when the block ends well."""
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{os.getpid()}-{target.name}")
    try:
        yield draft
        draft.replace(target)
    except OSError as error:
        if error.errno and not error.filename:  # a failed write names no file
            error.filename = str(target)
        raise
    finally:
        draft.unlink(missing_ok=True)


def save_bytes(content: bytes, target: Path) -> None:
    """The bytes reach the disk before the rename, so a power cut leaves no empty file either."""
    with atomic(target) as draft, draft.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def write_json(target: Path, content: Any) -> None:
    write_texts(target.parent, {target.name: json.dumps(content, indent=2) + "\n"})


def write_texts(folder: Path, texts: dict[str, str]) -> None:
    for name, text in texts.items():
        with atomic(folder / name) as draft:
            draft.write_text(text, encoding="utf-8")
