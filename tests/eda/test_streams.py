import numpy as np
from finn.util.data_packing import pack_innermost_dim_as_hex_string
from hypothesis import given
from hypothesis import strategies as st
from qonnx.core.datatype import DataType

from finn_lutmu.eda import streams
from tests.cases import random_values


@given(
    st.integers(0, 999),
    st.sampled_from(["BINARY", "BIPOLAR", "TERNARY", "INT3", "UINT4", "INT13", "UINT20"]),
    st.integers(1, 40),
)
def test_words_are_packed_as_finn_packs_them(seed, name, per_word):
    values, datatype = (
        random_values(np.random.default_rng(seed), name, (3, per_word)),
        DataType[name],
    )
    bits = -(-per_word * datatype.bitwidth() // 8) * 8
    finns = pack_innermost_dim_as_hex_string(values, datatype, bits, reverse_inner=True, prefix="")
    assert streams.pack(values, datatype, per_word) == finns.tolist()
    assert np.array_equal(streams.unpack(finns.tolist(), datatype, per_word), values)
