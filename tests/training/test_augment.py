import numpy as np
import pytest

from finn_lutmu.data.arrays import Split
from finn_lutmu.data.samples import as_samples
from finn_lutmu.training.augment import Augmentation, Crops


@pytest.mark.parametrize(
    ("stored", "shape"), [((7, 7), (49,)), ((7, 7, 3), (3, 7, 7)), ((7, 7, 3), (7, 7, 3))]
)
def test_a_dot_moves_by_the_shift_and_keeps_its_colour(stored, shape):
    images = np.zeros((200, *stored), np.float32)
    images[:, 3, 1] = 1 if len(stored) == 2 else [0, 1, 0]
    samples = as_samples(Split(images), shape, 1, "dots")
    moved = Augmentation(1, flip=True).apply(samples.inputs(), samples, np.random.default_rng(0))
    moved = (moved.transpose(0, 2, 3, 1) if shape[0] == 3 else moved).reshape(200, 7, 7, -1)
    sample, rows, columns, colours = np.nonzero(moved)
    assert sample.tolist() == list(range(200))
    assert (set(rows), set(columns)) == ({2, 3, 4}, {0, 1, 2, 4, 5, 6})
    assert set(colours) == {len(stored) - 2}


def test_crops_come_from_everywhere_and_some_are_mirrored():
    images = np.arange(2 * 5 * 6, dtype=np.float32).reshape(1, 2, 5, 6).repeat(400, axis=0)
    crops = Crops(flip=True, size=(3, 4)).apply(images, None, np.random.default_rng(0))
    windows = [images[0, :, top : top + 3, left : left + 4] for top, left in np.ndindex(3, 3)]
    expected = {window[..., ::side].tobytes() for window in windows for side in (1, -1)}
    assert {crop.tobytes() for crop in crops} == expected
