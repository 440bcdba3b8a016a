import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import finn_lutmu
from finn_lutmu.accelerator.manifest import read_manifest
from finn_lutmu.cli import main


@pytest.mark.slow
def test_a_network_on_a_table_gets_its_port_and_a_threshold(tmp_path):
    torch.manual_seed(0)
    x = torch.randn(3000, 3) * torch.tensor([1, 50, 0.1]) + torch.tensor([0, 400, -2])
    network = nn.Sequential(
        nn.BatchNorm1d(3, momentum=1), nn.Linear(3, 4), nn.ReLU(), nn.Linear(4, 2)
    )
    margins = network(x).detach().diff()[:, 0].numpy()
    network[-1].bias.data[1] -= float(np.median(margins))
    torch.onnx.export(network.eval(), x[:1], tmp_path / "model.onnx", dynamo=False)
    labels = margins + np.random.default_rng(0).normal(0, margins.std() / 2, 3000) > np.median(
        margins
    )
    table = pd.DataFrame(x.numpy(), columns=[*"abc"]).assign(label=labels * 1, remark="none yet")
    table.to_csv(tmp_path / "table.csv", index=False)
    flags = "--target-column label --drop-column remark --quantise 6 --exact --epochs 0"
    paths = tmp_path / "model.onnx", "--data", tmp_path / "table.csv", "--out", tmp_path / "out"
    assert main(["build", *map(str, paths), *flags.split(), "--max-false-positive-rate", "4%"]) == 0

    build, manifest = finn_lutmu.load(tmp_path / "out"), read_manifest(tmp_path / "out/accelerator")
    (port,), scores = manifest["inputs"], build.predict(table)
    assert [(c["name"], c["bits"]) for c in port["columns"]] == [("a", 8), ("b", 8), ("c", 8)]
    assert np.corrcoef(np.diff(scores)[:, 0], margins)[0, 1] > 0.99
    assert 0.005 < scores.argmax(axis=1)[~labels].mean() < 0.07
    words = build.pack(table)
    for place, column in enumerate(port["columns"]):
        codes = words.reshape(3000, -1)[:, column["first_bit"] // 8].view(
            "i1" if column["low"] else "u1"
        )
        wanted = np.floor((x[:, place].numpy() - column["offset"]) * column["scale"])
        assert np.mean(codes == wanted.clip(column["low"], column["high"])) > 0.999
