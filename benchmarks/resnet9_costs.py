"""ResNet-9's table bits in each form, and a fine-tuning step's time beside a base training step's.

Neither depends on what the network has learnt, so the base model is left untrained.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import torch
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu.build_flows import FLOWS
from finn_lutmu.build_flows.base_training import Classification
from finn_lutmu.build_flows.flow import FlowOptions, prepare_flow
from finn_lutmu.config import LutmuConfig, overlay
from finn_lutmu.graph.files import load_model
from finn_lutmu.graph.layers import lookup_nodes
from finn_lutmu.training.twin import Twin
from finn_lutmu.transformations import PruneChannels, ReshapeStreams, SubstituteMVAU
from finn_lutmu.trial_build import to_hardware_layers

BATCH, TIMED_STEPS = 64, 3


def table_bits(model: ModelWrapper) -> int:
    return sum(getCustomOp(node).unit_shape().table_size_bits for node in lookup_nodes(model))


def seconds_per_step(
    module: torch.nn.Module, loss: Callable[[], torch.Tensor], warm_up: int
) -> float:
    optimiser = torch.optim.Adam(module.parameters(), fused=True)
    for step in range(warm_up + TIMED_STEPS):
        if step == warm_up:
            start = time.process_time()
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
        module.constrain()
    return (time.process_time() - start) / TIMED_STEPS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--width", type=int, default=64)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        options = FlowOptions(base_epochs=0, width=arguments.width)
        config = LutmuConfig(data=arguments.data, fit_rows=1024)
        run = prepare_flow(FLOWS["resnet9"], options, config, Path(folder))
        exact = to_hardware_layers(load_model(run.base_model()))

    im2col = exact.transform(SubstituteMVAU(overlay(run.config, LutmuConfig(convolution="im2col"))))
    kn2col = exact.transform(SubstituteMVAU(run.config))
    pruned = kn2col.transform(PruneChannels()).transform(ReshapeStreams())
    for name, model in (("im2col", im2col), ("kn2col", kn2col), ("pruned", pruned)):
        print(f"{name}: {table_bits(model):,} bits, {table_bits(model) / table_bits(im2col):.1%}")

    batch = run.data.train[:BATCH]
    x, labels = torch.from_numpy(batch.inputs()), torch.tensor(batch.labels)
    base, twin = Classification(run.setup.network(run.classes), run.data, BATCH), Twin(kn2col)
    # Brevitas gathers statistics in its first eight steps, which an epoch hardly notices.
    base_seconds = seconds_per_step(base, lambda: base(x, labels), warm_up=10)
    twin_seconds = seconds_per_step(
        twin, lambda: torch.nn.functional.cross_entropy(twin(x), labels), warm_up=1
    )
    print(f"CPU time of a step: base {base_seconds:.2f} s, fine-tuning {twin_seconds:.2f} s")


if __name__ == "__main__":
    main()
