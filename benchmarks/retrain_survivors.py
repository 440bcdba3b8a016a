"""Retrains ResNet-9's base with only the channels that its trees would read, for ablate.py.

Give it the folder and flags of a finished `lutmu build resnet9`, whose base it starts from.
"""

import argparse
import dataclasses
from pathlib import Path

import numpy as np
import torch
from torch import nn

from finn_lutmu.build_flows import FLOWS
from finn_lutmu.build_flows.base_training import train_base
from finn_lutmu.build_flows.flow import FlowOptions, FlowRun, prepare_flow
from finn_lutmu.config import LutmuConfig
from finn_lutmu.fitting.plan import plan_layers
from finn_lutmu.fitting.split_dims import choose_split_dims
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.model_files import load_model
from finn_lutmu.steps.trial_build import to_hardware_layers
from finn_lutmu.util.build_folder import BuildFolder


def keep_only(convolution: nn.Conv2d, channels: np.ndarray) -> None:
    """The other weights start at zero and stay there, as their inputs are hidden too."""
    mask = torch.zeros(convolution.in_channels, 1, 1)
    mask[channels] = 1
    convolution.weight.data *= mask
    convolution.register_forward_pre_hook(lambda layer, x: x[0] * mask if layer.training else None)


def retrained(run: FlowRun, epochs: int) -> nn.Module:
    exact = to_hardware_layers(load_model(run.base_model()))
    plans = plan_layers(exact, run.config).replaced
    dims = choose_split_dims(BatchGraph(exact), plans, run.data.train, run.config)

    network, setup, seed = run.new_network(), run.setup, run.config.seed
    checkpoints = BuildFolder(run.out).checkpoints
    train_base(network, run.data, setup.recipe, seed, checkpoints, setup.muon)
    convolutions = [module for module in network.modules() if isinstance(module, nn.Conv2d)]
    for plan, convolution in zip(plans, convolutions[1:], strict=True):
        keep_only(convolution, dims[plan.name].ravel())
    recipe = dataclasses.replace(setup.recipe, epochs=epochs)
    train_base(network, run.data, recipe, seed, checkpoints, setup.muon)
    return network


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", type=Path)
    parser.add_argument("model", type=Path, help="the ONNX file to write")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--width", type=int)
    parser.add_argument("--base-epochs", type=int)
    parser.add_argument("--epochs", type=int, default=2, help="of retraining")
    arguments = parser.parse_args()
    options = FlowOptions(arguments.base_epochs, arguments.width)
    run = prepare_flow(FLOWS["resnet9"], options, LutmuConfig(data=arguments.data), arguments.build)
    run.export(retrained(run, arguments.epochs), arguments.model)


if __name__ == "__main__":
    main()
