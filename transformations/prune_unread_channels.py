"""Removes the channels that no LUT-MU reads."""

from qonnx.core.modelwrapper import ModelWrapper
from qonnx.transformation.base import Transformation

from finn_lutmu.graph.channels import drop_unread_channels


class PruneUnreadChannels(Transformation):
    """Drop unread data from each stream, and the table columns, weight columns and thresholds
    that made it. Results stay the same. Apply it before folding: PE, SIMD and E are not adjusted.

    A stream that an exact layer or the graph's output reads is left whole.
    """

    def apply(self, model: ModelWrapper) -> tuple[ModelWrapper, bool]:
        drop_unread_channels(model)
        return model, False
