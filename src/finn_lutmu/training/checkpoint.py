"""The state of a training run, and its file."""

import hashlib
import pickle
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch

from finn_lutmu.util.atomic import atomic
from finn_lutmu.util.errors import LutmuError

CHECKPOINT_VERSION = 2


@dataclass
class RunState:
    step: int = 0
    seconds: float = 0.0
    loss_sum: float = 0.0  # of the epoch under way
    history: list[dict[str, float]] = field(default_factory=list)  # epoch, loss, validation
    module: dict[str, Any] = field(default_factory=dict)
    optimiser: dict[str, Any] = field(default_factory=dict)
    best_module: dict[str, Any] = field(default_factory=dict)
    version: int = CHECKPOINT_VERSION  # of the file that this was read from


def checkpoint_path(folder: Path, name: str, *identity: object) -> Path:
    """Runs that differ in anything get files of their own, so none is resumed as another."""
    digest = hashlib.sha256()
    for part in identity:
        part = part.tobytes() if isinstance(part, np.ndarray) else part
        digest.update(part if isinstance(part, bytes) else repr(part).encode())
    return folder / f"{name}-{digest.hexdigest()[:12]}.pt"


def save_checkpoint(state: RunState, path: Path) -> None:
    with atomic(path) as draft:
        torch.save({**vars(state), "version": CHECKPOINT_VERSION}, draft)


def load_checkpoint(path: Path) -> RunState:
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
        version = content["version"]
        if version in (1, CHECKPOINT_VERSION) and content.keys() == asdict(RunState()).keys():
            return RunState(**content)
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, LookupError, TypeError):
        version = CHECKPOINT_VERSION
    if version not in (1, CHECKPOINT_VERSION):
        raise LutmuError(f"{path} is a checkpoint of version {version}. Upgrade finn-lutmu.")
    raise LutmuError(f"{path} is damaged, or is no checkpoint. Delete it to train from the start.")
