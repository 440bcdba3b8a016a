"""Applies the option `quantise`, and refuses a float model without it."""

import math

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.building import sources
from finn_lutmu.building.build import Build
from finn_lutmu.config import LutmuConfig
from finn_lutmu.data.samples import Dataset
from finn_lutmu.finetune.distillation import likeness_to
from finn_lutmu.finetune.tuning import is_convolutional
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.layers import copy_metadata, is_float, matrix_layers
from finn_lutmu.importing.buildable import check_buildable
from finn_lutmu.model_files.fits import stored_fit
from finn_lutmu.quantisation.model import quantise_model
from finn_lutmu.util.build_folder import BuildFolder
from finn_lutmu.util.errors import LutmuError

_WEIGHTS_PER_LABEL = 50  # with more, training on the labels would learn them by heart
_CLOSE_ENOUGH = {"classes": 0.95, "values": 0.85}  # agreement, and 1 less the output error


def needs_quantising(model: ModelWrapper, config: LutmuConfig) -> bool:
    """Raises LutmuError for a float model without `quantise`, or a quantised one with it."""
    if floats := is_float(model):
        check_buildable(model)
    if floats and config.quantise is None:
        raise LutmuError(
            "this is a float model, and FINN builds only quantised layers. Give `lutmu build` "
            "--quantise BITS, such as --quantise 4, or export a quantised model from Brevitas."
        )
    if config.quantise is not None and not floats:
        raise LutmuError(
            "--quantise is for a model with float activations, and this one's are quantised "
            "already. Drop it."
        )
    return floats


def quantised(
    model: ModelWrapper, data: Dataset, config: LutmuConfig, folder: BuildFolder
) -> ModelWrapper:
    """The quantised model. A run that goes on takes the one that its checkpoints began with."""
    bits = config.quantise
    assert bits is not None
    checkpoints = config.checkpoint_dir or folder.checkpoints
    options = LutmuConfig(quantise=bits, checkpoint_dir=checkpoints, epochs=min(1, config.epochs))
    result = stored_fit(
        "quantised", model, data, options, lambda: quantise_model(model, data.train, bits)
    )
    copy_metadata(model, result)
    return result


def teacher_for(network: ModelWrapper, build: Build) -> ModelWrapper | None:
    """The float CNN that this network came from, if it is to be distilled block by block.

    By default it is, unless there are labels enough to train on, or an exact network is close to
    the float one already.
    """
    config = build.config
    distils = config.loss in ("auto", "distillation") and config.schedule == "joint"
    if not (config.quantise and config.epochs and distils and is_convolutional(network)):
        return None
    if not is_float((teacher := sources.reference_for(network, build.folder)).model):
        return None
    data = build.data_for(network)
    if config.exact:
        score = likeness_to(teacher, data).score(BatchGraph(network))
        return teacher.model if score < _CLOSE_ENOUGH[data.task] else None
    shapes = (
        teacher.model.get_tensor_shape(node.input[1]) for node in matrix_layers(teacher.model)
    )
    labels = 0 if data.train.answers(slice(1)) is None else len(data.train)
    enough = _WEIGHTS_PER_LABEL * labels >= sum(map(math.prod, shapes))
    return None if enough and config.loss == "auto" else teacher.model
