"""Where training runs, and in which number type its convolutions do."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import torch

from finn_lutmu.util.errors import LutmuError

_chosen: ContextVar[torch.device | None] = ContextVar("device", default=None)


def resolve_device(name: str) -> torch.device:
    """The device that the option `device` names. Under torchrun, each process has its own GPU."""
    kind, _, number = name.partition(":")
    if kind == "auto":
        kind = "cuda" if torch.cuda.is_available() else "cpu"
    if kind != "cuda":
        return torch.device(kind)
    index = int(number or os.environ.get("LOCAL_RANK", "0"))
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if index >= count:
        raise LutmuError(
            f"device '{name}' needs GPU {index}, and torch finds {count or 'none'}. Check the "
            "driver and CUDA_VISIBLE_DEVICES, or give --device cpu."
        )
    return torch.device("cuda", index)


@contextmanager
def training_on(name: str) -> Iterator[None]:
    token = _chosen.set(resolve_device(name))
    try:
        yield
    finally:
        _chosen.reset(token)


def training_device() -> torch.device:
    return _chosen.get() or resolve_device("auto")


def device_in_words(device: torch.device) -> str:
    is_gpu = device.type == "cuda"
    return f"{device} ({torch.cuda.get_device_name(device)})" if is_gpu else str(device)


@cache
def convolution_type(device: torch.device) -> torch.dtype:
    """bfloat16 from compute capability 8 on. Older cards emulate it, far slower than float32."""
    native = device.type == "cuda" and torch.cuda.get_device_capability(device)[0] >= 8
    return torch.bfloat16 if native else torch.float32


@contextmanager
def exact_and_repeatable() -> Iterator[None]:
    """A GPU's convolutions otherwise drop mantissa bits, and pick their algorithm by timing."""
    with torch.backends.cudnn.flags(enabled=True, deterministic=True, allow_tf32=False):
        yield
