"""CPU time of a training step of ResNet-9's base, with and without training/memory.py."""

import time
from contextlib import nullcontext

import torch

from finn_lutmu.build_flows.resnet9 import ResNet9
from finn_lutmu.training.memory import freed_memory_kept

BATCH, STEPS = 128, 3


def seconds_a_step(network: torch.nn.Module, x: torch.Tensor) -> float:
    network(x).sum().backward()  # compiles the kernels, and fills the heap
    start = time.process_time()
    for _ in range(STEPS):
        network(x).sum().backward()
    return (time.process_time() - start) / STEPS


def main() -> None:
    network, x = ResNet9(10, 64, 32), torch.rand(BATCH, 32, 32, 3).permute(0, 3, 1, 2)
    for name, setting in {"without": nullcontext, "with": freed_memory_kept}.items():
        with setting():
            print(f"{name}: {seconds_a_step(network, x):.2f} s")


if __name__ == "__main__":
    main()
