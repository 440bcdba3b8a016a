"""Bounds on what a small file may make us allocate. docs/data.md states them."""

from finn_lutmu.util.errors import LutmuError

FREE_EXPANSION_BYTES = 2**30
MAX_EXPANSION_RATIO = 200
MAX_IMAGE_PIXELS = 80_000_000


def check_expansion(name: object, packed_bytes: int, unpacked_bytes: int) -> None:
    if unpacked_bytes > max(FREE_EXPANSION_BYTES, MAX_EXPANSION_RATIO * packed_bytes):
        raise LutmuError(
            f"{name} has {packed_bytes:,} bytes and would unpack to {unpacked_bytes:,} or more, "
            f"past the limit of {MAX_EXPANSION_RATIO} times its size. If you trust it, unpack it "
            "yourself and give the result."
        )
