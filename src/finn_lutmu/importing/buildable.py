"""Refuses a float model that no quantiser could make buildable, by the user's own node."""

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.layers import source_name
from finn_lutmu.graph.ops.base import Op
from finn_lutmu.graph.ops.elementwise import Arithmetic, Curve
from finn_lutmu.graph.ops.standard import AveragePool, GlobalMean, MaxPool
from finn_lutmu.graph.ops.structural import Concat, Reshape, Resize
from finn_lutmu.importing.views import by_channel
from finn_lutmu.util.errors import LutmuError

_RISING = "Use an activation that never falls, such as ReLU, in place of SiLU, GELU or a gate"
_FALLING = ("Gelu", "HardSwish", "Mish", "Swish", "Abs")


def _fault(op: Op) -> str | None:
    """How to mend an op between two layers, if it needs that."""
    if op.is_matrix_layer or isinstance(op, Concat | Resize | GlobalMean | MaxPool | AveragePool):
        return None
    if isinstance(op, Reshape):
        is_flat = len(op.output_shape) == 2
        return None if is_flat else "Between layers, reshape only to flatten for a linear layer"
    if isinstance(op, Arithmetic) and len(op.inputs) == 1:
        if op.operand.ndim < 2 or by_channel(op.operand) or op.operand.size == op.operand.shape[-1]:
            return None
        return "Normalise each channel as a whole, before the flatten"
    if isinstance(op, Arithmetic):
        return None if op.adds_streams else _RISING
    if isinstance(op, Curve) or op.node.op_type in _FALLING:
        return None if op.keeps_order else _RISING
    return op.how_to_fix


def check_buildable(model: ModelWrapper) -> None:
    """For a normalised float model. What lies before its first layer or after its last may be
    anything, as the host runs it.
    """
    for node in model.get_nodes_by_op_type("DynamicQuantizeLinear"):
        raise LutmuError(
            f"node {source_name(node)} chooses a new scale for each sample, which hardware cannot. "
            "Give the float model that it was made from, with --quantise BITS."
        )
    graph = BatchGraph(model)
    layers = [op for op in graph.ops if op.is_matrix_layer]
    if not layers:
        raise LutmuError("the model has no linear layer or convolution, so nothing to build.")
    inner: set[str] = set()
    for op in graph.ops_for(layer.outputs[0] for layer in layers):
        if inner.intersection(op.inputs) and (mend := _fault(op)):
            raise LutmuError(
                f"node {source_name(op.node)} lies between layers, and has no hardware. {mend}, "
                "and export the model again."
            )
        if op.is_matrix_layer or inner.intersection(op.inputs):
            inner.update(op.outputs)
