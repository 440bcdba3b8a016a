"""Data-parallel training under `torchrun`. With one process, all of this does nothing."""

import os
from datetime import timedelta
from typing import TypeVar

import torch
from torch import distributed, nn

from finn_lutmu.training.precision import training_device

T = TypeVar("T")

_LONGEST_WAIT = timedelta(hours=6)  # the others wait while the first process fits or validates


def process_count() -> int:
    return int(os.environ.get("WORLD_SIZE", "1"))


def rank() -> int:
    return int(os.environ.get("RANK", "0")) if process_count() > 1 else 0


def _join() -> None:
    if not distributed.is_initialized():
        device = training_device()
        if device.type == "cuda":
            torch.cuda.set_device(device)
        backend = "nccl" if device.type == "cuda" else "gloo"
        distributed.init_process_group(backend, timeout=_LONGEST_WAIT)


def from_first(value: T) -> T:
    """The first process's value, in every process."""
    if process_count() == 1:
        return value
    _join()
    box = [value]
    distributed.broadcast_object_list(box)
    return box[0]


def data_parallel(module: nn.Module) -> nn.Module:
    if process_count() == 1:
        return module
    _join()
    return nn.parallel.DistributedDataParallel(module)


def leave_unless_first() -> None:
    """Training is over, and one process is enough for the rest of the build."""
    if distributed.is_initialized():
        distributed.destroy_process_group()
    if rank():
        raise SystemExit(0)
