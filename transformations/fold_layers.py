"""Folds LUT-MUs and FINN's own nodes to one frame rate."""

from qonnx.core.modelwrapper import ModelWrapper
from qonnx.transformation.base import Transformation

from finn_lutmu.estimate.folding import fold_nodes


class FoldLayers(Transformation):
    """Give each LUT-MU its cheapest (S, E), and have FINN fold its own nodes to match.

    An S or E that the options set is kept. Results stay the same. Apply it after SpecializeLayers.

    Args:
        target_cycles: The most cycles that a node may take for a frame.
        mvau_wwidth_max: The widest weight stream of one PE of an MVAU, in bits, as in FINN.
        relax: Whether a node that cannot meet the target lets all others slow down to it.

    Raises:
        LutmuError: FINN's nodes are not specialised, or a fixed S or E does not divide its layer
            or gives too wide a stream.
    """

    def __init__(self, target_cycles: int, mvau_wwidth_max: int = 36, relax: bool = True) -> None:
        super().__init__()
        self._settings = target_cycles, mvau_wwidth_max, relax

    def apply(self, model: ModelWrapper) -> tuple[ModelWrapper, bool]:
        return fold_nodes(model, *self._settings), False
