"""Checks a model against its options and data, and prepares it for FINN's conversion."""

from itertools import pairwise
from typing import Any

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu import finn_compat
from finn_lutmu.building import publish, sources, verification
from finn_lutmu.building.build import CONVERSION, Build
from finn_lutmu.building.conversion import choose_conversion
from finn_lutmu.building.float_models import needs_quantising, quantised
from finn_lutmu.building.port_choice import choose_port, with_port
from finn_lutmu.building.step_lists import (
    custom_conversion_steps,
    starts_vendor_tools,
    step_names,
)
from finn_lutmu.config import LutmuConfig
from finn_lutmu.data.samples import Dataset
from finn_lutmu.finetune.driver import choose_augmentation, choose_loss
from finn_lutmu.graph.layers import DATA_RECORD, drop_metadata
from finn_lutmu.importing.normalise import normalised
from finn_lutmu.model_files.onnx_files import save_model
from finn_lutmu.model_files.trainable import is_trainable
from finn_lutmu.tasks.datasets import dataset_for
from finn_lutmu.training.precision import resolve_device
from finn_lutmu.transformations.streamlining import (
    import_model,
    request_port,
    settle_input,
)
from finn_lutmu.transformations.table_ends import check_rate_can_be_set
from finn_lutmu.unit.target import target_for
from finn_lutmu.util.progress import warn
from finn_lutmu.util.seal import check_seal


def _check_target(cfg: Any, config: LutmuConfig) -> None:
    if config.datapath == "amd":  # which the part may not have
        target_for(cfg._resolve_fpga_part(), config.datapath, cfg.synth_clk_period_ns)
    if starts_vendor_tools(cfg):
        if finn_compat.has_vivado():
            finn_compat.check_vendor_setup(cfg)
        else:
            warn("XILINX_VIVADO is not set, so the steps after the report will fail.")


def match_data(model: ModelWrapper, config: LutmuConfig) -> Dataset:
    """Decide how the data meets the model, and refuse training options that it does not suit."""
    data = dataset_for(model, config, announce=True)
    check_rate_can_be_set(model, data, config)
    if config.epochs:
        choose_loss(config, data)
        choose_augmentation(config, data)
    return data


def _resumed(trainable: ModelWrapper, build: Build) -> ModelWrapper:
    config, folder = build.config, build.folder
    model = sources.open_trainable(trainable, config, folder)
    needs_quantising(model, config)
    if not (build.command or model.get_metadata_prop(CONVERSION)):
        model.set_metadata_prop(CONVERSION, "plugin")
    data = None if config.data is None else match_data(model, config)
    port, as_finn = choose_port(model, data, config), build.stays_as_finn(model)
    exact = settle_input(build.exact_network(), port, as_finn)
    save_model(exact, folder.exact_network)
    return settle_input(model, port, as_finn)


def _has_quantisers(model: ModelWrapper) -> bool:
    """Those by which step_qonnx_to_finn tells that it has work to do."""
    return any(node.op_type in ("Quant", "BipolarQuant", "Trunc") for node in model.graph.node)


def _imported(source: ModelWrapper, cfg: Any) -> ModelWrapper:
    """With thresholds for its quantisers, if step_qonnx_to_finn comes next."""
    if ("step_lutmu_check", "step_qonnx_to_finn") not in pairwise(step_names(cfg)):
        return source
    model = import_model(source, getattr(cfg, "max_multithreshold_bit_width", 8))
    if _has_quantisers(source) and not _has_quantisers(model):
        verification.verify_import(model, cfg)
    return model


def checked(model: ModelWrapper, build: Build) -> ModelWrapper:
    cfg, config = build.cfg, build.config
    resolve_device(config.device)
    if source := finn_compat.source_file():
        check_seal(source)
    publish.keep_edited_files(build)
    _check_target(cfg, config)
    if is_trainable(model):
        return _resumed(model, build)
    model = normalised(model)
    quantises, folder = needs_quantising(model, config), build.folder
    drop_metadata(model, CONVERSION)
    # The user's steps may scale or reshape the input. Then the data is matched to their result.
    same_input = quantises or bool(config.input_type) or not custom_conversion_steps(cfg)
    streamlines = "step_lutmu_streamline" in step_names(cfg)
    if not (build.command or quantises) and (same_input or streamlines):
        samples = build.data_for(model).train if same_input else None
        same_input &= choose_conversion(model, build, "step_lutmu_check", samples)
    elif quantises and not build.command:
        model.set_metadata_prop(CONVERSION, "plugin")
    if not same_input:
        drop_metadata(model, DATA_RECORD)
    data = match_data(model, config) if same_input else None
    port = choose_port(model, data, config)
    publish.remember_ports(model)
    float_model = with_port(model, port) if quantises else None
    if data and config.quantise:
        model = quantised(model, data, config, folder)
    prepares = streamlines and not build.stays_as_finn(model)
    if same_input or prepares:
        sources.keep_source(model, folder, with_port(model, port), float_model)
    if port:
        request_port(model, port)
    return _imported(model, cfg) if prepares else model
