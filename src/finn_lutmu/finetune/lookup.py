"""A table look-up that gradients pass through, in the form that suits the device."""

from torch import Tensor

from finn_lutmu.finetune.soft_trees import SoftTrees, look_up_densely
from finn_lutmu.finetune.sparse_lookup import look_up_sparsely
from finn_lutmu.graph.windows import Value, Windows


def as_windows(x: Value, positions: int) -> Windows:
    """Vectors that hold `positions` pixels each become windows that do not overlap."""
    if isinstance(x, Windows) and x.positions == positions:
        return x
    x = x.unfold() if isinstance(x, Windows) else x
    image = x.reshape(-1, 1, positions, x.shape[-1] // positions)
    return Windows(image, (1, positions), (1, 1), (1, 1))


def look_up(x: Value, trees: SoftTrees, table: Tensor) -> Tensor:
    """(vectors, outputs), from a table of whole numbers that are not negative."""
    x = as_windows(x, len(table) // len(trees.dims))
    return (look_up_sparsely if x.image.is_cpu else look_up_densely)(x, trees, table)
