import numpy as np
import pytest
import torch
from torch import nn

from finn_lutmu.building.trial_build import to_hardware_layers
from finn_lutmu.data.arrays import Split
from finn_lutmu.data.samples import as_samples
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.model_files.onnx_files import load_model
from finn_lutmu.quantisation.model import quantise_model
from tests.float_networks import export_float


@pytest.mark.slow
def test_unix_times_and_large_counts_reach_the_hardware(tmp_path):
    spread, middle = np.array([1e7, 2e9, 1]), np.array([1.7e9, 2e9, 0])
    x = np.float32(middle + spread * np.random.default_rng(0).uniform(-1, 1, (300, 3)))
    layer = nn.Linear(3, 3)
    layer.weight.data = torch.diag(torch.tensor(1 / spread)).float()
    layer.bias.data = torch.tensor(-middle / spread).float()
    model = load_model(export_float(layer, x, tmp_path / "float.onnx"))
    model = quantise_model(model, as_samples(Split(x), (3,), 1.0, "x"), 8)
    outputs = BatchGraph(to_hardware_layers(model))(x)
    assert np.abs(outputs - (x - middle) / spread).max() < 0.05
