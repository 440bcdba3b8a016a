"""The host's node ahead of a table's port."""

from functools import cached_property

import torch
from torch import Tensor

from finn_lutmu.custom_op.columns import Columns
from finn_lutmu.graph.ops.base import Op, describes


@describes("Columns")
class TableColumns(Op):
    @cached_property
    def op(self) -> Columns:
        return Columns(self.node)

    def run(self, x: Tensor) -> Tensor:
        return torch.from_numpy(self.op(x.cpu().numpy())).to(x.device)
