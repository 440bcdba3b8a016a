"""The twin's stand-in for a LUT-MU's trees."""

from typing import Any

import numpy as np
import torch
from qonnx.core.datatype import DataType
from torch import Tensor, nn

from finn_lutmu.finetune.soft_trees import SoftTrees, nodes_on_paths, sides_of_decisions
from finn_lutmu.finetune.tuning import Tuning
from finn_lutmu.graph.ops.base import to_tensor
from finn_lutmu.graph.ops.matrix import LookupLayer
from finn_lutmu.graph.windows import Value, Windows, unfolded

_CALIBRATION_ROWS = 16384


class TwinTrees(nn.Module):
    """Trees pass gradients to their inputs, and are not trained: the thresholds before them are."""

    dims: Tensor
    midpoints: Tensor  # (trees, nodes): split values, halfway between two that an input can have
    deviations: Tensor
    path_values: Tensor
    sides: Tensor

    def __init__(self, op: LookupLayer, tuning: Tuning) -> None:
        super().__init__()
        unit, dims, kind = op.unit, op.pixel_dims, op.unit.input_type
        self._fitted, self._sharers = unit.trees, unit.positions
        self._positions = len(unit.table) // len(dims)
        self._step = 2 if kind == DataType["BIPOLAR"] else 1
        self._calibrated = False
        self._bump_width, self._input_dims = tuning.bump_width, unit.input_dims
        self.register_buffer("dims", torch.tensor(dims, dtype=torch.int64), persistent=False)
        self.register_buffer("midpoints", to_tensor(unit.trees.split_values + self._step / 2))
        self._trace_paths()
        self.register_buffer("deviations", torch.ones(dims.shape))

    def _trace_paths(self) -> None:
        values = np.tile(self.midpoints.cpu().numpy(), (self._sharers, 1))
        derived = {
            "path_values": to_tensor(values[:, nodes_on_paths(self._fitted.depth)]),
            "sides": torch.from_numpy(sides_of_decisions(self._input_dims, values)),
        }
        for name, tensor in derived.items():
            self.register_buffer(name, tensor.to(self.dims.device), persistent=False)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        self._trace_paths()

    def as_windows(self, x: Value) -> Windows:
        """Vectors of several pixels that no window made become windows that do not overlap."""
        if isinstance(x, Windows) and x.positions == self._positions:
            return x
        x = unfolded(x)
        image = x.reshape(-1, 1, self._positions, x.shape[-1] // self._positions)
        return Windows(image, (1, self._positions), (1, 1), (1, 1))

    def forward(self, image: Tensor) -> SoftTrees:
        if self.training and not self._calibrated:
            rows = image.detach().flatten(0, -2)[:_CALIBRATION_ROWS]
            self.deviations.copy_(rows.std(0, correction=0)[self.dims].clamp(min=0.5))
            self._calibrated = True
        # A narrower triangle would end before the nearest value that an input can have.
        widths = (self._bump_width * self.deviations).clamp(min=1.5 * self._step)
        return SoftTrees(self.dims, self.path_values, widths, self.sides)

    def split_values(self) -> np.ndarray:
        """The fitted ones, unless a checkpoint of version 1 brought others."""
        values = self.midpoints.cpu().numpy() - self._step / 2
        return values.astype(self._fitted.split_values.dtype)
