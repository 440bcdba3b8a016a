"""Random shifts and mirror images."""

import math
from dataclasses import dataclass

import numpy as np

from finn_lutmu.data.samples import Samples


def image_shape(samples: Samples) -> tuple[int, int, int, int] | None:
    """Flat samples count as square grey images here, as the user has asked to shift them."""
    side = math.isqrt(size := math.prod(samples.shape))
    return samples.image_shape or ((1, side, side, 1) if side * side == size else None)


@dataclass(frozen=True)
class Augmentation:
    shift_pixels: int = 0
    flip: bool = False

    def __bool__(self) -> bool:
        return bool(self.shift_pixels or self.flip)

    def apply(self, x: np.ndarray, samples: Samples, random: np.random.Generator) -> np.ndarray:
        """Edge pixels fill what a shift uncovers, which suits any scaling of the data."""
        if not self or (shape := image_shape(samples)) is None:
            return x
        images = x.reshape(len(x), *shape)  # (batch, planes, height, width, channels)
        reach, (height, width) = self.shift_pixels, images.shape[2:4]
        padded = np.pad(images, ((0, 0), (0, 0), (reach, reach), (reach, reach), (0, 0)), "edge")
        crops = np.lib.stride_tricks.sliding_window_view(padded, (height, width), axis=(2, 3))
        top, left = random.integers(2 * reach + 1, size=(2, len(x)))
        # (batch, planes, channels, height, width) -> (batch, planes, height, width, channels)
        images = crops[np.arange(len(x)), :, top, left].transpose(0, 1, 3, 4, 2)
        if self.flip:
            mirrored = random.random(len(x)) < 0.5
            images[mirrored] = images[mirrored, :, :, ::-1]
        return np.ascontiguousarray(images).reshape(x.shape)


@dataclass(frozen=True)
class Crops(Augmentation):
    """For a network that takes images of any size. A crop's place is its shift."""

    size: tuple[int, int] = (0, 0)

    def apply(self, x: np.ndarray, samples: Samples, random: np.random.Generator) -> np.ndarray:
        """`x` is (batch, channels, height, width)."""
        crops = np.lib.stride_tricks.sliding_window_view(x, self.size, axis=(2, 3))
        top, left = random.integers(crops.shape[2:4], size=(len(x), 2)).T
        images = crops[np.arange(len(x)), :, top, left]
        if self.flip:
            mirrored = random.random(len(x)) < 0.5
            images[mirrored] = images[mirrored, ..., ::-1]
        return images
