"""Images from files or arrays, brought to the size and channels that a model takes."""

import io
import math
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps

from finn_lutmu.data.limits import MAX_IMAGE_PIXELS
from finn_lutmu.data.listing import File
from finn_lutmu.util.errors import LutmuError
from finn_lutmu.util.progress import track

MEMORY_BYTES = 2**30  # a split that is smaller when decoded is decoded once, and kept
_CHUNK = 256
_THREADED_PIXELS = 96 * 96  # on smaller images, threads only queue for the interpreter
_MODES = {1: "L", 3: "RGB", 4: "RGBA"}
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "PPM", "TIFF", "WEBP")  # none starts another program
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R 601, as Pillow converts


class Geometry(NamedTuple):
    height: int
    width: int
    channels: int
    channels_first: bool = True

    @property
    def shape(self) -> tuple[int, int, int]:
        if self.channels_first:
            return self.channels, self.height, self.width
        return self.height, self.width, self.channels


def geometry_of(shape: tuple[int, ...], size: tuple[int, int] | None = None) -> Geometry | None:
    """The image that a sample of this shape is. A flat one has the given size, or is square."""
    match tuple(length for length in shape if length != 1):
        case (channels, height, width) if channels in _MODES and channels <= width:
            return Geometry(height, width, channels)
        case (height, width, channels) if channels in _MODES:
            return Geometry(height, width, channels, channels_first=False)
        case (height, width):
            return Geometry(height, width, 1)
        case (values,):
            squares = [(math.isqrt(values // channels),) * 2 for channels in (1, 3)]
            for height, width in [size, *squares] if size else squares:
                if values in (height * width, 3 * height * width):
                    return Geometry(height, width, values // (height * width))
    return None


def _resized(image: Image.Image, geometry: Geometry) -> np.ndarray:
    size = geometry.width, geometry.height
    if image.size != size:
        image = ImageOps.fit(image, size, Image.Resampling.BILINEAR)
    return np.asarray(image).reshape(geometry.height, geometry.width, -1)


def _fit_image(image: Image.Image, geometry: Geometry) -> np.ndarray:
    if image.mode.startswith("I"):  # 16-bit grey, which Pillow would clip, not scale
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    return _resized(image.convert(_MODES[geometry.channels]), geometry)


def _fit_array(pixels: np.ndarray, geometry: Geometry) -> np.ndarray:
    if pixels.dtype == np.uint8:
        return _fit_image(Image.fromarray(pixels.squeeze()), geometry)
    pixels = pixels.astype(np.float32)
    if pixels.shape[2] not in (1, geometry.channels):
        pixels = pixels[..., :3] @ _LUMA[:, None] if geometry.channels == 1 else pixels[..., :3]
    planes = [_resized(Image.fromarray(plane), geometry) for plane in pixels.transpose(2, 0, 1)]
    return np.concatenate(planes, axis=2)  # one grey plane is broadcast when it is stored


class LazyImages:
    """Stands in for an array of images, and makes those that are asked for."""

    def __init__(
        self, make: Callable[[int], np.ndarray], count: int, geometry: Geometry, dtype: type
    ) -> None:
        self._make, self._geometry, self._dtype = make, geometry, dtype
        self.shape = (count, *geometry.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, indices: np.ndarray) -> np.ndarray:
        batch: np.ndarray = np.empty((len(indices), *self.shape[1:]), self._dtype)
        by_pixel = batch.transpose(0, 2, 3, 1) if self._geometry.channels_first else batch
        threaded = self._geometry.height * self._geometry.width >= _THREADED_PIXELS
        with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
            made: Iterable[np.ndarray] = (pool.map if threaded else map)(self._make, indices)
            for place, pixels in enumerate(made):
                by_pixel[place] = pixels
        return batch

    def whole_if_small(self) -> "np.ndarray | LazyImages":
        if math.prod(self.shape) * np.dtype(self._dtype).itemsize > MEMORY_BYTES:
            return self
        whole: np.ndarray = np.empty(self.shape, self._dtype)
        for start in track(range(0, len(self), _CHUNK), "Reading images"):
            whole[start : start + _CHUNK] = self[np.arange(start, min(len(self), start + _CHUNK))]
        return whole


def _decode(file: File, geometry: Geometry | None = None) -> np.ndarray:
    too_large = LutmuError(f"{file} has more than {MAX_IMAGE_PIXELS:,} pixels. Scale it down.")
    try:
        with Image.open(io.BytesIO(file.read()), formats=_FORMATS) as image:
            if image.height * image.width > MAX_IMAGE_PIXELS:
                raise too_large
            geometry = geometry or Geometry(image.height, image.width, 1)
            image.draft(None, (2 * geometry.width, 2 * geometry.height))  # JPEG: skip fine detail
            return _fit_image(image, geometry)
    except Image.DecompressionBombError:
        raise too_large from None
    except (OSError, ValueError, SyntaxError, EOFError):
        raise LutmuError(f"{file} is cut off, or is no image. Remove or replace it.") from None


class ImageFiles:
    """Encoded images. They have no shape until a model gives them one."""

    def __init__(self, files: Sequence[File]) -> None:
        self._files = files
        self._last: np.ndarray | LazyImages | None = None

    def __len__(self) -> int:
        return len(self._files)

    def fitted(self, shape: tuple[int, ...], name: str) -> np.ndarray | LazyImages:
        height, width, _ = _decode(self._files[0]).shape
        geometry = geometry_of(shape, (height, width))
        if geometry is None:
            raise LutmuError(
                f"{name} holds images, and the model takes {shape}, which is no grey, RGB or RGBA "
                "image. Give arrays of that shape in a .npz."
            )
        if self._last is None or self._last.shape[1:] != geometry.shape:
            files = self._files
            lazy = LazyImages(lambda i: _decode(files[i], geometry), len(files), geometry, np.uint8)
            self._last = lazy.whole_if_small()
        return self._last


def adapted(x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | LazyImages:
    """Array images at another size and number of channels; other arrays as they are."""
    stored = geometry_of(x.shape[1:])
    wanted = stored and geometry_of(shape, stored[:2])
    if not stored or not wanted or stored[:3] == wanted[:3]:
        return x
    if wanted.channels == 4 != stored.channels and x.dtype != np.uint8:
        return x  # there is no telling which value is opaque
    axes = (1, 2, 0) if stored.channels_first else (0, 1, 2)

    def make(index: int) -> np.ndarray:
        return _fit_array(x[index].reshape(stored.shape).transpose(axes), wanted)

    dtype = np.uint8 if x.dtype == np.uint8 else np.float32
    return LazyImages(make, len(x), wanted, dtype).whole_if_small()
