import numpy as np
from qonnx.core.datatype import DataType
from scipy.ndimage import gaussian_filter

from finn_lutmu.fitting.codebooks import draw_trees
from finn_lutmu.fitting.input_features import _port_features, features_of, quantile_cuts


def test_a_tree_reads_neighbouring_pixels_that_vary():
    random = np.random.default_rng(0)
    images = (gaussian_filter(random.normal(size=(2000, 16, 16)), (0, 1, 1)) > 0).astype(int)
    images[:, :4] = 0
    x = images.reshape(len(images), -1)
    rows, columns = np.divmod(draw_trees(x, features_of(x), 5, True, random).split_dims, 16)
    assert (rows >= 4).all()
    assert np.median(np.ptp(rows, axis=1) + np.ptp(columns, axis=1)) <= 6


def test_a_common_value_does_not_use_up_the_cuts():
    column = np.concatenate([np.zeros(9000), np.arange(1, 1001)])[:, None]
    cuts = quantile_cuts(column, 3)[0]
    assert cuts[0] == 0 and len(set(cuts)) > 1 and cuts[-1] < 1000


def test_nearly_binary_inputs_are_cut_at_the_top_bit_alone():
    random, kind = np.random.default_rng(0), DataType["UINT8"]
    binary = random.choice([3, 250], (500, 6))
    assert _port_features(binary, kind).values.tolist() == [127] * 6
    smooth = _port_features(random.integers(256, size=(500, 6)), kind)
    assert len(smooth.values) > 60
    assert ((smooth.values + 1) % 4 == 0).all()
