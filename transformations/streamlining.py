"""What convolutional and residual graphs need before and after FINN's own conversion."""

from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp
from qonnx.transformation.general import GiveReadableTensorNames, GiveUniqueNodeNames
from qonnx.transformation.infer_data_layouts import InferDataLayouts
from qonnx.transformation.infer_datatypes import InferDataTypes
from qonnx.transformation.lower_convs_to_matmul import LowerConvsToMatMul

from finn_lutmu.graph.ops.elementwise import mend_unsigned_thresholds
from finn_lutmu.graph.ops.matrix import mend_popcount_thresholds
from finn_lutmu.transformations import AbsorbScales, CancelTransposes


def streamline_residuals(model: ModelWrapper) -> ModelWrapper:
    """A plain perceptron is left to FINN's step_streamline, which does it well."""
    if not any(node.op_type == "Conv" or model.is_fork_node(node) for node in model.graph.node):
        return model
    passes = AbsorbScales(), LowerConvsToMatMul(), CancelTransposes()
    for step in (*passes, GiveUniqueNodeNames(), GiveReadableTensorNames(), InferDataLayouts()):
        model = model.transform(step)
    return model


def settle_converted(model: ModelWrapper) -> ModelWrapper:
    """Mend what step_convert_to_hw leaves in the way of fitting and folding."""
    mend_popcount_thresholds(model)
    # A sum of two streams is 32 bits wide at first, and the layers after it would be sized so.
    for index, node in enumerate(model.graph.node):
        if node.op_type == "ElementwiseAdd" and model.is_join_node(node):
            getCustomOp(model.graph.node[index]).minimize_accumulator_width(model)
            model, _ = InferDataTypes().apply(model)
    model = model.transform(InferDataTypes())
    mend_unsigned_thresholds(model)
    return model
