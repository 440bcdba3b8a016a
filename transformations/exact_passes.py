"""The passes between fine-tuning and partitioning. None of them changes a result."""

from qonnx.core.modelwrapper import ModelWrapper

from finn_lutmu.config import LutmuConfig
from finn_lutmu.transformations import (
    EncodeEarly,
    FuseEncoders,
    PruneUnreadChannels,
    ReshapeStreams,
)


def apply_exact_passes(model: ModelWrapper, config: LutmuConfig) -> ModelWrapper:
    if config.prune:
        model = model.transform(PruneUnreadChannels()).transform(ReshapeStreams())
    if config.fuse_encoders:
        model = model.transform(FuseEncoders())
    if config.encode_early:
        model = model.transform(EncodeEarly())
    return model
