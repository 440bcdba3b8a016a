"""A sliding window that is not copied out until something needs the copy."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from finn_lutmu.kernels.byte_convolution import Geometry, convolve_bytes

_BAND_ELEMENTS = 2**24


@dataclass(frozen=True)
class Windows:
    image: Tensor  # (batch, height, width, channels), already padded
    kernel: tuple[int, int]
    stride: tuple[int, int]
    dilation: tuple[int, int]

    @property
    def positions(self) -> int:
        return self.kernel[0] * self.kernel[1]

    def over(self, image: Tensor) -> "Windows":
        return replace(self, image=image)

    def view(self) -> Tensor:
        """(batch, rows, columns, kernel rows, kernel columns, channels), sharing memory."""
        windows = self.image
        for axis in (0, 1):
            span = (self.kernel[axis] - 1) * self.dilation[axis] + 1
            windows = windows.unfold(axis + 1, span, self.stride[axis])[..., :: self.dilation[axis]]
        return windows.permute(0, 1, 2, 4, 5, 3)

    def unfold(self) -> Tensor:
        """(batch, rows, columns, positions * channels), as FINN's window generator emits it."""
        return self.view().flatten(3)

    def bands(self) -> Iterator[Tensor]:
        """The same in bands of rows, as a video frame's windows would take gigabytes."""
        view = self.view()
        rows = max(1, _BAND_ELEMENTS // view[:, 0].numel())
        return (band.flatten(3) for band in view.split(rows, 1))

    def times(self, weights: Tensor, whole: bool = False, variance: float = 0.0) -> Tensor:
        """`unfold() @ weights`, as a convolution. `whole` says that both are integers.

        `variance` is what sampling the windows may add to their gradients: see `as_bytes`.
        """
        by_position = weights.reshape(*self.kernel, -1, weights.shape[1])
        geometry = Geometry(self.stride, self.dilation)
        product = (
            convolve_bytes(self.image, by_position, geometry, None, variance) if whole else None
        )
        if product is not None:
            return product
        # (positions * channels, outputs) -> (outputs, channels, kernel rows, kernel columns)
        filters = weights.T.reshape(weights.shape[1], *self.kernel, -1).permute(0, 3, 1, 2)
        filters = filters.contiguous(memory_format=torch.channels_last)
        planes = self.image.permute(0, 3, 1, 2)
        product = functional.conv2d(planes, filters, None, self.stride, 0, self.dilation)
        return product.permute(0, 2, 3, 1)

    def maximum(self) -> Tensor:
        planes = self.image.permute(0, 3, 1, 2)
        pooled = functional.max_pool2d(planes, self.kernel, self.stride, 0, self.dilation)
        return pooled.permute(0, 2, 3, 1)


Value = Tensor | Windows


def unfolded(value: Value) -> Tensor:
    return value.unfold() if isinstance(value, Windows) else value
