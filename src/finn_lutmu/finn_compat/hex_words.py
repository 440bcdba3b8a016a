"""Packs integer parameters into hexadecimal words, a whole array at a time.

FINN packs one number at a time, which takes minutes for the 23 million weights of ResNet-50.
"""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np

_NAME = "pack_innermost_dim_as_hex_string"
_MOST_BITS = 24  # FINN holds numbers as float32, in which these are exact
_DIGITS = np.frombuffer(b"0123456789abcdef", np.uint8)


def _hex_words(values: np.ndarray, bits: int, word_bits: int, prefix: str) -> np.ndarray:
    """One word for each innermost row, with the row's first number in the highest bits."""
    rows = values.reshape(-1, values.shape[-1]).astype(np.int32)
    word = np.zeros((len(rows), word_bits), np.uint8)
    first = word_bits - rows.shape[1] * bits
    for place in range(bits):
        word[:, first + place :: bits] = (rows >> (bits - 1 - place)) & 1
    digits = _DIGITS[word.reshape(len(rows), -1, 4) @ np.array([8, 4, 2, 1], np.uint8)]
    words = digits.view(f"S{word_bits // 4}").astype(str).reshape(values.shape[:-1])
    return np.char.add(prefix, words) if prefix else words


@contextmanager
def fast_hex_packing() -> Iterator[None]:
    """Give FINN's ops the faster packing for the length of the block. Their files are the same."""
    from finn.util import data_packing

    one_by_one = data_packing.pack_innermost_dim_as_hex_string

    def pack(
        ndarray: Any, dtype: Any, pad_to_nbits: int, reverse_inner: bool = False, prefix: str = "0x"
    ) -> Any:
        values, bits = np.asarray(ndarray), dtype.bitwidth()
        if not (
            dtype.name.startswith(("INT", "UINT", "BINARY"))
            and bits <= _MOST_BITS
            and values.ndim > 1
            and values.size
            and values.shape[-1] * bits <= pad_to_nbits
            and pad_to_nbits % 4 == 0
            and ((dtype.min() <= values) & (values <= dtype.max()) & (values % 1 == 0)).all()
        ):
            return one_by_one(ndarray, dtype, pad_to_nbits, reverse_inner, prefix)
        return _hex_words(
            values[..., ::-1] if reverse_inner else values, bits, pad_to_nbits, prefix
        )

    with ExitStack() as patches:
        for name, module in list(sys.modules.items()):  # each op has imported the function by name
            if name.startswith("finn.") and vars(module).get(_NAME) is one_by_one:
                patches.enter_context(patch.object(module, _NAME, pack))
        yield
