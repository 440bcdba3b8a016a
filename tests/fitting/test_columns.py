import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from finn_lutmu.custom_op_rtl.accelerator.pynq_driver import column_codes
from finn_lutmu.fitting.columns import bounds_of, fine_column, trimmed

VALUES = st.one_of(
    st.floats(width=32, allow_infinity=False), st.integers(-3, 40), st.floats(0, 1, width=32)
)


def codes_of(values, column):
    return column_codes(np.array(values, np.float32)[:, None], [column])[:, 0]


@settings(max_examples=150)
@given(st.lists(VALUES, min_size=1, max_size=40), st.lists(VALUES, max_size=10), st.randoms())
def test_a_trimmed_column_answers_every_comparison_as_before(seen, others, random):
    column = fine_column(np.array(seen, np.float32), 20)
    bounds = bounds_of(codes_of(seen, column), column["bits"]).tolist()
    kept = random.sample(bounds, min(3, len(bounds)))
    narrow, spare = trimmed(column, kept)
    values = [*seen, *others, np.nan, np.inf, -np.inf]
    fine, coarse = codes_of(values, column), codes_of(values, narrow)
    assert 0 <= coarse.min() <= coarse.max() < 2 ** narrow["bits"]
    for bound in kept:
        assert ((fine >= bound) == (coarse >= bound >> spare)).all()


def test_cuts_part_a_heavy_tail_a_common_value_and_gaps():
    random = np.random.default_rng(0)
    values = np.r_[random.lognormal(0, 3, 3000), np.zeros(3000), np.full(30, np.nan), 1e30]
    column = fine_column(values.astype(np.float32), 20)
    codes = codes_of(values, column)
    bins = np.searchsorted(bounds_of(codes, 20), codes, "right")
    assert np.bincount(bins[:3000]).max() < 100
    assert set(bins[6000:-1]) == {0}
    assert bins[:6000].min() == 1


def test_small_whole_numbers_stay_as_they_are():
    column = fine_column(np.arange(6, dtype=np.float32), 20)
    assert (column["bits"], column["offset"], column["scale"]) == (3, 0, 1)
