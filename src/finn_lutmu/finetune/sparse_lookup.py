"""The values and gradients of soft_trees.py on the CPU, from the table rows that matter.

The kernels take four trees of one window position at a time, a *group*, and four of their levels,
a *nibble* of the code. A *slot* is a codebook's place in that order: by group, position and tree.
The table's columns are cut into *panels* that fit the registers. Whatever is missing to fill a
group, a nibble or a panel is padding that changes nothing.
"""

import math
import weakref
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from finn_lutmu.finetune import tree_kernels
from finn_lutmu.finetune.soft_trees import SoftTrees
from finn_lutmu.finetune.table_kernels import (
    GROUPS_IN_A_BYTE,
    LARGEST_ENTRY,
    STEP,
    STEP_BYTES,
    WIDEST_PANEL,
    rows_per_sum,
    table_kernels,
)
from finn_lutmu.finetune.tree_kernels import GROUP, LANES, NIBBLE
from finn_lutmu.graph.windows import Windows
from finn_lutmu.kernels.byte_gradients import as_bytes
from finn_lutmu.kernels.threads import in_parts

_NEVER = 1e30  # a split value that no input exceeds


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


def _aligned(shape: tuple[int, ...], kind: type) -> np.ndarray:
    """Zeros that start on a cache line, which NumPy's do not."""
    array = torch.empty(shape, dtype=getattr(torch, kind.__name__)).numpy()
    array.view(np.uint8).fill(0)
    return array


@lru_cache(maxsize=64)
def _sources(shape: torch.Size, *geometry: tuple[int, int]) -> np.ndarray:
    """(positions, windows): the number of the pixel there."""
    numbered = Windows(torch.arange(shape.numel(), dtype=torch.int32).view(*shape, 1), *geometry)
    return _array(numbered.unfold().flatten(0, -2).T)


def _panel_width(columns: int) -> int:
    if columns > 64 and columns % WIDEST_PANEL == 0:
        return WIDEST_PANEL
    return 16 if columns <= 16 else 32 if columns <= 32 or columns == 96 else 64


class _Nibble:
    """Up to four levels of all trees. Lane j of a tree gives bit `shift + j` of its code."""

    def __init__(self, layer: "_Layer", trees: SoftTrees, x: np.ndarray, shift: int) -> None:
        # A cycle of references would keep each batch's arrays until the garbage collector runs.
        self._layer, self._trees, self.shift = weakref.proxy(layer), trees, shift
        self.levels = list(range(trees.dims.shape[1] - 1 - shift, -1, -1))[:NIBBLE]
        self.dims = self._by_lane(_array(trees.dims).astype(np.uint32), 0)
        self.read = torch.empty(layer.groups, len(x), LANES).numpy()
        tree_kernels.gather_inputs(x, self.dims, self.read)

        values = _array(trees.values)[..., self.levels]
        self.rounds = 0 if (values == values[:, :1]).all() else len(self.levels)
        by_slot = np.full(
            (layer.groups * layer.positions * GROUP, layer.leaves, NIBBLE), _NEVER, "f"
        )
        by_slot[layer.slots, : values.shape[1], : len(self.levels)] = values
        self.values = by_slot.reshape(layer.groups, layer.positions, GROUP, -1, NIBBLE)

    def _by_lane(self, by_level: np.ndarray, filling: int) -> np.ndarray:
        lanes = np.full((self._layer.groups * GROUP, NIBBLE), filling, by_level.dtype)
        lanes[: len(by_level), : len(self.levels)] = by_level[:, self.levels]
        return lanes.reshape(-1, LANES)

    def triangles(self, unit: float) -> np.ndarray:
        widths = self._by_lane(_array(self._trees.widths), 1)
        return np.stack([np.float32(unit) / widths, np.float32(unit) / widths**2], axis=1)

    def sides(self) -> np.ndarray:
        sides, layer = self._trees.sides.numpy(), self._layer
        by_slot = np.zeros((layer.groups * layer.positions * GROUP, sides.shape[1], NIBBLE, 2), "B")
        by_slot[layer.slots, :, : len(self.levels)] = sides[:, :, self.levels]
        return by_slot


class _Layer:
    """One batch in one layer."""

    def __init__(self, x: Windows, trees: SoftTrees, table: Tensor) -> None:
        self.table, self.image_shape = _array(table), x.image.shape
        self.sources = _sources(x.image.shape[:-1], x.kernel, x.stride, x.dilation)
        self.positions, self.windows = self.sources.shape
        (count, self.depth), columns = trees.dims.shape, table.shape[2]
        self.groups, self.leaves = math.ceil(count / GROUP), max(2**NIBBLE, table.shape[1])
        position, tree = np.divmod(np.arange(len(table)), count)
        self.slots = (tree // GROUP * self.positions + position) * GROUP + tree % GROUP
        self.width = _panel_width(columns)
        self.panels, self.top = math.ceil(columns / self.width), table.detach().max().item()
        self.kernels, self.work = (
            table_kernels(self.width, self.leaves),
            self.windows * table[:, 0].numel() // 8,
        )

        pixels = _array(x.image).reshape(-1, x.image.shape[-1])
        self.nibbles = [
            _Nibble(self, trees, pixels, shift) for shift in range(0, self.depth, NIBBLE)
        ]
        used = self.groups * self.positions
        self.codes = _aligned((used + -used % GROUPS_IN_A_BYTE, self.windows, GROUP), np.uint8)
        words = self.codes[:used].view(np.uint32).reshape(self.groups, self.positions, -1)
        for nibble in reversed(self.nibbles):
            tree_kernels.decide(
                nibble.read, self.sources, nibble.values, nibble.shift, nibble.rounds, words
            )

    def _packed(self, small_entries: np.ndarray) -> np.ndarray:
        packed = _aligned((self.panels, len(self.codes) * GROUP, self.leaves, self.width), np.uint8)
        self.kernels.pack(small_entries, self.slots, packed)
        return packed

    def _add_rows(self, packed: np.ndarray) -> Tensor:
        sums = torch.empty(self.windows, self.panels * self.width)
        in_parts(
            lambda part: self.kernels.add_rows(self.codes, packed, part.start, sums.numpy()[part]),
            self.windows,
            self.work,
        )
        return sums[:, : self.table.shape[2]]

    def sums(self) -> Tensor:
        """Entries of more than four bits are added up a hexadecimal digit at a time."""
        if self.top <= LARGEST_ENTRY:
            self._coarse = self._packed(self.table), 1.0
            return self._add_rows(self._coarse[0])
        coarseness = self.top / LARGEST_ENTRY
        self._coarse = self._packed(np.rint(self.table / np.float32(coarseness))), coarseness
        weights = [16**digit for digit in range(math.ceil(int(self.top).bit_length() / 4))]
        parts = [
            w * self._add_rows(self._packed(self.table // np.float32(w) % 16)) for w in weights
        ]
        return torch.stack(parts).sum(0)

    def keep_windows(self, kept: np.ndarray) -> None:
        """The gradient has only these rows."""
        if len(kept) < self.windows:
            self.codes = self.codes.view(np.uint32).take(kept, axis=1).view(np.uint8)
            self.sources = self.sources.take(kept, axis=1)

    def by_table(self, gradient: np.ndarray, unit: float) -> Tensor:
        by_table = torch.from_numpy(
            _aligned((*self.table.shape[:2], gradient.shape[1]), np.float32)
        )
        books = np.full((self.groups * self.positions, GROUP), -1)
        books.ravel()[self.slots], counts = np.arange(len(self.slots)), rows_per_sum(gradient)

        def spread(part: slice) -> None:
            self.kernels.spread_gradient(
                self.codes[part], gradient, counts, np.float32(unit), books[part], by_table.numpy()
            )

        in_parts(spread, len(books), self.work)
        return by_table[..., : self.table.shape[2]]

    def by_image(self, gradient: np.ndarray, unit: float) -> Tensor:
        by_image = torch.from_numpy(_aligned(self.image_shape, np.float32))
        for nibble in self.nibbles:
            by_read = self._through(nibble, gradient, unit)
            tree_kernels.scatter_inputs(by_read, nibble.dims, by_image.flatten(0, -2).numpy())
        return by_image

    def _through(self, nibble: _Nibble, gradient: np.ndarray, unit: float) -> np.ndarray:
        (packed, coarseness), sides = self._coarse, nibble.sides()
        shape = self.panels, len(sides), self.leaves, STEP_BYTES * (self.width // STEP + 1)
        differences = torch.empty(shape, dtype=torch.int8).numpy()
        self.kernels.take_differences(packed.view(np.int8), sides, differences)
        triangles = nibble.triangles(unit * coarseness)
        by_read, by_level = _aligned(nibble.read.shape, np.float32), not nibble.rounds

        def pass_back(part: slice) -> None:
            self.kernels.decision_gradients(
                self.codes[part.start * self.positions : part.stop * self.positions],
                gradient,
                differences,
                part.start,
                (nibble.read[part], self.sources, nibble.values[part], triangles[part], by_level),
                by_read[part],
            )

        in_parts(pass_back, self.groups, self.work)
        return by_read


class _SparseLookup(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, image: Tensor, table: Tensor, layer: _Layer, variance: float
    ) -> Tensor:
        context.kept = layer, variance
        return layer.sums()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        layer, variance = context.kept
        del context.kept
        gradient, unit, kept = as_bytes(gradients[0], None, layer.panels * layer.width, variance)
        layer.keep_windows(kept)
        by_image = layer.by_image(gradient, unit) if context.needs_input_grad[0] else None
        return by_image, layer.by_table(gradient, unit), None, None


def look_up_sparsely(x: Windows, trees: SoftTrees, table: Tensor, variance: float = 0.0) -> Tensor:
    """As `look_up_densely`, with the gradient of the sums taken through `as_bytes`."""
    return _SparseLookup.apply(x.image, table, _Layer(x, trees, table), variance)
