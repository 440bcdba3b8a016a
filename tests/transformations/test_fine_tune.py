import json
import os
import signal
import socket
import subprocess
import sys
import time
import zipfile

import numpy as np
import pytest
import torch

from finn_lutmu import LutmuConfig, LutmuError
from finn_lutmu.building.trial_build import to_hardware_layers
from finn_lutmu.fitting.plan import note_layers, plan_layers
from finn_lutmu.graph.layers import drop_metadata
from finn_lutmu.model_files.onnx_files import load_model
from finn_lutmu.tasks.datasets import dataset_for
from finn_lutmu.tasks.held_out import SPLIT_RECORD, record_split
from finn_lutmu.training import loop
from finn_lutmu.transformations import FineTune, SubstituteMVAU
from tests.networks import export_trained_mlp, run_in_finn

pytestmark = pytest.mark.slow


class Bench:
    def __init__(self, source, data):
        self.options = {"data": data, "layers": "all", "tree_depth": 3, "epochs": 4}
        self.exact, config = to_hardware_layers(load_model(source)), LutmuConfig(**self.options)
        note_layers(self.exact, plan_layers(self.exact, config))
        self.fitted = self.exact.transform(SubstituteMVAU(config))
        self.validation = dataset_for(self.exact, config).validation

    def tune(self, **options):
        config = LutmuConfig(**{**self.options, **options})
        return self.fitted.transform(FineTune(self.exact, config))


@pytest.fixture(scope="module")
def bench(mlp, digits):
    return Bench(mlp, digits)


def record_of(model):
    return json.loads(model.get_metadata_prop("lutmu_training"))


def parameters(model):
    tensors = (model.get_initializer(name) for node in model.graph.node for name in node.input)
    return [values.tolist() for values in tensors if values is not None]


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "labels"},
        {"loss": "distillation"},
        {"loss": "both"},
        {"schedule": "layerwise", "epochs": 20},
    ],
)
def test_accuracy_rises_and_is_what_finn_measures(bench, options):
    model = bench.tune(**options)
    record, samples = record_of(model), bench.validation
    in_finn = np.mean(run_in_finn(model, samples.inputs()).argmax(axis=1) == samples.labels)
    last_stage = [epoch["validation"] for epoch in record["curve"] if epoch["stage"] == "fine-tune"]
    assert in_finn == record["kept"] == max(last_stage) > record["fitted"] + 0.03
    assert len(record["curve"]) == options.get("epochs", 4)
    assert len(model.get_nodes_by_op_type("LUTMU")) == 4


def test_a_run_that_does_harm_keeps_the_fit(bench):
    model = bench.tune(epochs=1, learning_rate=1, shift_pixels=6)
    assert record_of(model)["curve"][0]["validation"] < record_of(model)["kept"]
    assert parameters(model) == parameters(bench.fitted)


def test_the_seed_decides_the_model(bench):
    first, again, other = (parameters(bench.tune(epochs=2, seed=seed)) for seed in (1, 1, 2))
    assert first == again != other


def test_an_interruption_within_an_epoch_changes_nothing(bench, tmp_path, monkeypatch):
    unbroken, steps = bench.tune(shift_pixels=1), []
    real_step = loop.Trainer._step

    def counted_step(trainer, module, batch, step):
        steps.append(step)
        if len(steps) == 61:
            raise KeyboardInterrupt
        return real_step(trainer, module, batch, step)

    monkeypatch.setattr(loop.Trainer, "_step", counted_step)
    monkeypatch.setattr(loop, "SECONDS_BETWEEN_CHECKPOINTS", 0)
    with pytest.raises(KeyboardInterrupt):
        bench.tune(shift_pixels=1, checkpoint_dir=tmp_path)
    resumed = bench.tune(shift_pixels=1, checkpoint_dir=tmp_path)
    assert steps[59:63] == [59, 60, 60, 61]
    assert parameters(resumed) == parameters(unbroken)
    assert record_of(resumed)["curve"] == record_of(unbroken)["curve"]


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a checkpoint ran code",)


def test_checkpoints_are_kept_apart_and_distrusted(bench, tmp_path):
    bench.tune(epochs=1, checkpoint_dir=tmp_path)
    (path,) = tmp_path.iterdir()
    bench.tune(epochs=1, checkpoint_dir=tmp_path, learning_rate=0.01)
    assert len(list(tmp_path.iterdir())) == 2
    for content, message in (({"version": 9}, "version 9. Upgrade"), (Trap(), "is damaged")):
        torch.save(content, path)
        with pytest.raises(LutmuError, match=f"{path.name} .*{message}"):
            bench.tune(epochs=1, checkpoint_dir=tmp_path)


def test_one_flipped_bit_in_a_checkpoints_tensors_is_noticed(bench, tmp_path):
    bench.tune(epochs=1, checkpoint_dir=tmp_path)
    (path,) = tmp_path.iterdir()
    with zipfile.ZipFile(path) as archive:
        tensors = [member for member in archive.infolist() if "/data/" in member.filename]
        largest = archive.read(max(tensors, key=lambda member: member.file_size))
    content = bytearray(path.read_bytes())
    content[content.index(largest) + 40] ^= 1
    path.write_bytes(content)
    with pytest.raises(LutmuError, match=f"{path.name} is damaged"):
        bench.tune(epochs=1, checkpoint_dir=tmp_path)


def reordered(digits, path):
    with np.load(digits) as data:
        np.savez(path, **{key: values[::-1] for key, values in data.items()})
    return path


def test_the_same_samples_in_another_order_keep_their_validation_split(bench, digits, tmp_path):
    model = bench.tune(epochs=1)
    data = dataset_for(model, LutmuConfig(data=reordered(digits, tmp_path / "other.npz")))
    rows = [sorted(map(bytes, part.inputs())) for part in (data.validation, bench.validation)]
    assert data.held_out
    assert rows[0] == rows[1]
    assert len(data.train) == 1497 - 150
    assert not set(rows[0]) & set(map(bytes, data.train.inputs()))
    same = dataset_for(model, LutmuConfig(data=digits))
    assert np.array_equal(same.validation.order, bench.validation.order)


def test_a_split_that_may_have_been_trained_on_decides_nothing(bench, digits):
    model = bench.tune(epochs=1)
    drop_metadata(model, SPLIT_RECORD)  # as in a file of release 0.1
    config = LutmuConfig(data=digits, epochs=1, learning_rate=1, shift_pixels=6)
    further = model.transform(FineTune(bench.exact, config))
    record = record_of(further)
    assert record["held_out"] is False
    assert record["kept"] == record["curve"][-1]["validation"] < record_of(model)["kept"]
    assert parameters(further) != parameters(model)
    assert not dataset_for(further, config).held_out
    record_split(model, dataset_for(bench.exact, config))
    assert dataset_for(model, config).held_out


def test_a_classifier_with_one_output(digits, tmp_path):
    with np.load(digits) as data:
        np.savez(tmp_path / "odd.npz", **{k: v % 2 if k[0] == "y" else v for k, v in data.items()})
    source = export_trained_mlp(tmp_path / "odd.npz", tmp_path / "odd.onnx", classes=1)
    bench = Bench(source, tmp_path / "odd.npz")
    model, samples = bench.tune(loss="both", epochs=6), bench.validation
    in_finn = np.mean((run_in_finn(model, samples.inputs())[:, 0] > 0) == samples.labels)
    assert in_finn == record_of(model)["kept"] > record_of(model)["fitted"]


def test_a_loss_that_the_data_cannot_give_is_refused(bench, tmp_path):
    np.save(tmp_path / "x.npy", bench.validation.inputs())
    with pytest.raises(LutmuError, match="loss 'both' needs labels"):
        bench.tune(data=tmp_path / "x.npy", loss="both")


def build_arguments(mlp, digits, out, epochs):
    return [
        "-m",
        "finn_lutmu",
        "build",
        *map(str, (mlp, "--data", digits, "--out", out, "--epochs", epochs)),
    ]


def test_a_killed_build_resumes_to_the_same_model(mlp, digits, tmp_path):
    from finn_lutmu.cli import main

    killed, unbroken = (build_arguments(mlp, digits, tmp_path / name, 6) for name in "ab")
    with subprocess.Popen([sys.executable, *killed]) as process:
        while process.poll() is None and not list(tmp_path.glob("a/checkpoints/fine*.pt")):
            time.sleep(0.02)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert main(killed[2:]) == main(unbroken[2:]) == 0
    first, second = (load_model(tmp_path / name / "lutmu_model.onnx") for name in "ab")
    assert parameters(first) == parameters(second)
    assert record_of(first)["kept"] > record_of(first)["fitted"]


def test_two_processes_under_torchrun(mlp, digits, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = "-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port"
    command = [
        sys.executable,
        *launcher.split(),
        str(port),
        *build_arguments(mlp, digits, tmp_path, 4),
    ]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo", "CUDA_VISIBLE_DEVICES": ""}
    subprocess.run(command, env=environment, check=True, timeout=600)
    record = json.loads((tmp_path / "report/lutmu.json").read_text())["training"]
    assert record["processes"] == 2
    assert record["kept"] > record["fitted"]
