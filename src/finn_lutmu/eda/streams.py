"""Stream words as test benches read and write them: one a line, in hex, element 0 lowest."""

import numpy as np
from qonnx.core.datatype import BaseDataType, DataType


def pack(values: np.ndarray, datatype: BaseDataType, per_word: int) -> list[str]:
    integers = values.astype(np.int64).reshape(-1, per_word)
    if datatype == DataType["FLOAT32"]:
        integers = values.astype(np.float32).view(np.uint32).astype(np.int64).reshape(-1, per_word)
    elif datatype == DataType["BIPOLAR"]:
        integers = (integers + 1) // 2
    bits = (integers[:, :, None] >> np.arange(datatype.bitwidth())) & 1
    words = np.packbits(bits.reshape(len(bits), -1).astype(np.uint8), axis=1, bitorder="little")
    return [word[::-1].tobytes().hex() for word in words]


def unpack(words: list[str], datatype: BaseDataType, per_word: int) -> np.ndarray:
    width = datatype.bitwidth()
    size = (per_word * width + 7) // 8
    raw = b"".join(int(word, 16).to_bytes(size, "little") for word in words)
    bits = np.unpackbits(np.frombuffer(raw, np.uint8).reshape(-1, size), axis=1, bitorder="little")
    integers = bits[:, : per_word * width].reshape(-1, per_word, width) @ (1 << np.arange(width))
    if datatype == DataType["BIPOLAR"]:
        integers = 2 * integers - 1
    elif datatype.signed():
        integers -= (integers >> (width - 1)) << width
    return integers.astype(np.float32)
