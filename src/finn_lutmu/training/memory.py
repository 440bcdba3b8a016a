"""Keeps glibc from giving each large tensor's pages back, to fault them in again the next step."""

import ctypes
import mmap
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_MAX = -1, -4  # mallopt's parameters
_DEFAULTS = {_TRIM_THRESHOLD: 64 * 2**20, _MMAP_MAX: 65536}
_KEEPING = {_TRIM_THRESHOLD: 2**31 - 1, _MMAP_MAX: 0}
_HEAP_BYTES = 2**30


def _use_huge_pages(libc: ctypes.CDLL) -> None:
    """For the heap's next gigabyte, which takes no memory until it is used."""
    libc.malloc.restype = ctypes.c_void_p
    if start := libc.malloc(_HEAP_BYTES):
        page = ctypes.c_void_p(start - start % mmap.PAGESIZE)
        libc.madvise(page, ctypes.c_size_t(_HEAP_BYTES), mmap.MADV_HUGEPAGE)
        libc.free(ctypes.c_void_p(start))


@contextmanager
def freed_memory_kept() -> Iterator[None]:
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    for setting in _KEEPING.items():
        libc.mallopt(*setting)
    _use_huge_pages(libc)
    try:
        yield
    finally:
        for setting in _DEFAULTS.items():
            libc.mallopt(*setting)
        libc.malloc_trim(0)
