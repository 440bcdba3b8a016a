import numpy as np
import pytest
from finn.util import data_packing
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from qonnx.core.datatype import DataType

from finn_lutmu.finn_compat.hex_words import fast_hex_packing

TYPES = "BINARY", "BIPOLAR", "TERNARY", "UINT3", "INT2", "INT4", "UINT8", "INT13", "INT24"


@given(st.data(), st.sampled_from(TYPES), st.integers(0, 2), st.booleans(), st.booleans())
def test_words_are_those_that_finn_packs(data, name, spare_digits, reverse, prefixed):
    datatype = DataType[name]
    numbers = st.integers(int(datatype.min()), int(datatype.max())).filter(datatype.allowed)
    values = data.draw(arrays(np.float32, array_shapes(max_dims=3, max_side=5), elements=numbers))
    word_bits = 4 * (-(-values.shape[-1] * datatype.bitwidth() // 4) + spare_digits)
    arguments = values, datatype, word_bits, reverse, "0x" * prefixed
    expected = data_packing.pack_innermost_dim_as_hex_string(*arguments)
    with fast_hex_packing():
        words = data_packing.pack_innermost_dim_as_hex_string(*arguments)
    assert words.tolist() == expected.tolist()


@pytest.mark.parametrize("number", [8, -9, 0.5])
def test_a_number_outside_its_type_is_still_refused(number):
    with fast_hex_packing(), pytest.raises(AssertionError, match="not permitted"):
        data_packing.pack_innermost_dim_as_hex_string([[0, number]], DataType["INT4"], 8)
