import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from qonnx.core.datatype import DataType

from finn_lutmu.finetune.activation import TrainableActivation
from finn_lutmu.unit.definition import Activation


def levels_missed(thresholds, x):
    """How far the first training batch is, at worst, from the count of thresholds reached."""
    kind = DataType.get_smallest_possible(thresholds.shape[1])
    activation = TrainableActivation(Activation(thresholds, 0, kind), True)
    expected = (x[:, :, None] >= torch.tensor(thresholds)).sum(2)
    return (activation.train()(x) - expected).abs().max()


def test_calibration_sees_past_clipped_thresholds():
    thresholds = np.array([[0, 0, 0, 2.5, 5.5, 8.5, 11.5], [1.5, 3.5, 5.5, 7.5, 9.5, 11.5, 13.5]])
    assert levels_missed(thresholds, torch.arange(16.0)[:, None].repeat(1, 2)) == 0


@given(st.floats(0.12, 1))
def test_calibration_sees_past_thresholds_rounded_into_runs(step):
    thresholds = np.ceil(step * (np.arange(15) + 0.5))[None]
    assert levels_missed(thresholds, torch.arange(-2.0, 17 * step)[:, None]) <= 1


@given(st.integers(-9000, 9000), st.integers(100, 2000), st.integers(0, 4), st.booleans())
def test_calibration_keeps_the_levels_of_a_channel_that_hardly_varies(first, step, span, clipped):
    thresholds = (first + step * np.arange(15.0))[None]
    thresholds = thresholds.clip(-300, 300) if clipped else thresholds
    assert levels_missed(thresholds, (torch.arange(40.0) % (span + 1))[:, None]) == 0
