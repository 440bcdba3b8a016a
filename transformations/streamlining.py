"""The passes around FINN's own conversion, in their order."""

import onnx
from finn.transformation.streamline.absorb import AbsorbScalarMulAddIntoTopK
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp
from qonnx.transformation.general import GiveReadableTensorNames, GiveUniqueNodeNames
from qonnx.transformation.infer_data_layouts import InferDataLayouts
from qonnx.transformation.infer_datatypes import InferDataTypes
from qonnx.transformation.lower_convs_to_matmul import LowerConvsToMatMul

from finn_lutmu.graph.layers import (
    drop_metadata,
    has_hardware_layers,
    keep_source_names,
    restore_source_names,
)
from finn_lutmu.graph.ops import is_a
from finn_lutmu.graph.ops.elementwise import Arithmetic, clip_unsigned_thresholds
from finn_lutmu.graph.ops.matrix import ExactLayer, correct_popcount_thresholds
from finn_lutmu.graph.ops.spatial import DepthwiseLayer, Padding, WindowGenerator
from finn_lutmu.tasks.input_port import InputPort
from finn_lutmu.transformations.absorb_scales import AbsorbScales
from finn_lutmu.transformations.cancel_transposes import CancelTransposes
from finn_lutmu.transformations.choose_level_types import ChooseLevelTypes
from finn_lutmu.transformations.convert_quantisers import ConvertQuantisers
from finn_lutmu.transformations.host_nodes import (
    hide_float_convolutions,
    hide_host_nodes,
    restore_host_nodes,
)
from finn_lutmu.transformations.leading_nodes import FlattenOnHost, TakeIntegers
from finn_lutmu.transformations.lift_to_images import LiftToImages
from finn_lutmu.transformations.rewrite_layers import RewriteLayers

_WANTED_PORT = "lutmu_wanted_port"  # metadata, from step_lutmu_check until the graph is converted


def import_model(model: ModelWrapper, most_bits: int = 8) -> ModelWrapper:
    """Before step_qonnx_to_finn, which is then left with what only it knows."""
    return model if has_hardware_layers(model) else model.transform(ConvertQuantisers(most_bits))


def streamline(model: ModelWrapper, fused_thresholds: bool = True) -> ModelWrapper:
    """Before step_streamline, which is then left with XNOR layers and sequences of vectors."""
    if not has_hardware_layers(model):
        model = model.transform(RewriteLayers())
        for step in (LiftToImages(), ChooseLevelTypes(fused_thresholds), AbsorbScales()):
            model = model.transform(step, make_deepcopy=False)
        hide_float_convolutions(model)
        keep_source_names(model)
        for step in (LowerConvsToMatMul(), CancelTransposes()):
            model = model.transform(step, make_deepcopy=False)
        if _gives_classes_alone(model):  # FINN has hardware for a TopK, if it ranks integers
            model = model.transform(AbsorbScalarMulAddIntoTopK()).transform(InferDataTypes())
    hide_host_nodes(model)
    for step in (GiveUniqueNodeNames(), GiveReadableTensorNames(), InferDataLayouts()):
        model = model.transform(step, make_deepcopy=False)
    return model


def _gives_classes_alone(model: ModelWrapper) -> bool:
    """Whether it ends in a TopK whose values, unlike their places, are not read."""
    rankings = model.get_nodes_by_op_type("TopK")
    return [node.output[1] for node in rankings] == [end.name for end in model.graph.output]


def request_port(model: ModelWrapper, port: InputPort) -> None:
    """Have `settle_converted` build this port into the model."""
    port.store(model, _WANTED_PORT)


def settle_input(
    model: ModelWrapper, port: InputPort | None, as_finn: bool = False
) -> ModelWrapper:
    """Give a converted graph this integer port, if any, and take its leading reshape out."""
    if port is not None:
        model = model.transform(TakeIntegers(port), make_deepcopy=False)
        drop_metadata(model, _WANTED_PORT)
        port.mark_built_in(model)
    return model if as_finn else model.transform(FlattenOnHost(), make_deepcopy=False)


def settle_converted(model: ModelWrapper, as_finn: bool = False) -> ModelWrapper:
    """After step_convert_to_hw: prepare its result for fitting and folding.

    With `as_finn`, each node stays in the hardware or on the host, where FINN put it.
    """
    restore_host_nodes(model, as_finn)
    restore_source_names(model)
    model = settle_input(model, InputPort.of(model, _WANTED_PORT), as_finn)
    correct_popcount_thresholds(model)
    # A sum is 32 bits wide at first, and the layers after it would be sized so.
    for index in range(len(model.graph.node)):
        if _passes_sums_on(model, model.graph.node[index]):
            getCustomOp(model.graph.node[index]).minimize_accumulator_width(model)
            model, _ = InferDataTypes().apply(model)
    model = model.transform(GiveUniqueNodeNames()).transform(InferDataTypes(), make_deepcopy=False)
    clip_unsigned_thresholds(model)
    return model


def _passes_sums_on(model: ModelWrapper, node: onnx.NodeProto) -> bool:
    """Whether it is a residual add, or a layer whose accumulators go straight into the next."""
    if not hasattr(node.domain and getCustomOp(node), "minimize_accumulator_width"):
        return False
    if is_a(node, Arithmetic):
        return Arithmetic(model, node).adds_streams
    readers = model.find_consumers(node.output[0])
    feeds_a_layer = any(is_a(reader, ExactLayer, Padding, WindowGenerator) for reader in readers)
    is_layer = is_a(node, ExactLayer, DepthwiseLayer)
    return is_layer and feeds_a_layer and bool(getCustomOp(node).get_nodeattr("noActivation"))
