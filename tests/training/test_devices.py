"""Training on another device than the CPU. The meta device has shapes, and no values."""

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from finn_lutmu import LutmuConfig, LutmuError
from finn_lutmu.build_flows.base_training import Classification
from finn_lutmu.build_flows.resnet9 import ResNet9
from finn_lutmu.data.read import read_data
from finn_lutmu.data.samples import prepare
from finn_lutmu.finetune.objective import TwinObjective
from finn_lutmu.finetune.tuning import tuning_for
from finn_lutmu.finetune.twin import Twin
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.tasks.datasets import dataset_for
from finn_lutmu.tasks.grading import Grader
from finn_lutmu.training import precision
from finn_lutmu.training.precision import convolution_type, resolve_device, training_on
from finn_lutmu.transformations import SubstituteMVAU
from tests.image_networks import random_residual_network
from tests.networks import random_mlp

aten = torch.ops.aten


class AsStrictAsAGpu(TorchDispatchMode):
    """Fails on any operation that mixes devices. What is read back from the device is all ones."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        if function is aten._local_scalar_dense.default and args[0].is_meta:
            return 1
        leaves = str(kwargs.get("device")) == "cpu"
        if function is aten._to_copy.default and args[0].is_meta and leaves:
            return torch.ones(args[0].shape, dtype=kwargs.get("dtype") or args[0].dtype)
        if function is not aten.copy_.default:
            assert len({x.device for x in tensors if x.ndim}) <= 1, f"{function} mixes devices"
        return function(*args, **kwargs)


def step(objective, x, labels):
    objective.to("meta").train()
    objective(torch.from_numpy(x).to("meta"), torch.from_numpy(labels).to("meta")).backward()
    trained = [entry for entry in objective.rates() if entry.parameter.requires_grad]
    assert all(entry.parameter.grad.is_meta for entry in trained if entry.parameter.ndim > 1)
    with torch.no_grad():
        for entry in filter(lambda entry: entry.rule, trained):
            entry.parameter.add_(entry.rule(entry.parameter)(entry.parameter.grad))
        objective.constrain()
        assert 0 <= objective.eval().validate() <= 1


def test_the_check_catches_a_tensor_that_stayed_behind():
    with AsStrictAsAGpu(), pytest.raises(AssertionError, match="mixes devices"):
        torch.ones(2, 2, device="meta") @ torch.ones(2, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "options"),
    [
        (lambda: random_mlp("xnor"), {}),
        (lambda: random_mlp("stand-alone thresholds"), {"layers": "all"}),
        (lambda: random_residual_network(1), {}),
        (lambda: random_residual_network(0), {"split_values": "shared"}),
    ],
)
def test_fine_tuning_leaves_no_tensor_on_the_cpu(network, options):
    exact, builder = network()
    x, labels = builder.samples(60), np.arange(60) % 5
    config = LutmuConfig(data=(x, labels), codebook_length=4, tree_depth=2, **options)
    model, data = exact.transform(SubstituteMVAU(config)), dataset_for(exact, config)
    grader = Grader(BatchGraph(exact), data.validation, data.task)
    with training_on("meta"), AsStrictAsAGpu():
        objective = TwinObjective(Twin(model, tuning_for(model)), exact, grader, data, "both")
        step(objective, x[:8], labels[:8])
        assert len(objective.twin.export().graph.node) == len(model.graph.node)


@pytest.mark.slow
def test_a_flows_base_leaves_no_tensor_on_the_cpu(monkeypatch):
    # Brevitas clears the names of axes, which a GPU allows and the meta device does not.
    monkeypatch.setattr(torch.Tensor, "rename", lambda tensor, _: tensor)
    monkeypatch.setattr(torch.Tensor, "rename_", lambda tensor, _: tensor)
    x, labels = np.random.default_rng(0).random((40, 3, 8, 8), "f"), np.arange(40) % 5
    data = prepare(read_data((x, labels)), (3, 8, 8))
    objective = Classification(ResNet9(5, 4, 8), data, 8, muon=True)
    with training_on("meta"), AsStrictAsAGpu():
        step(objective, x[:8], labels[:8])


@pytest.mark.parametrize(("capability", "kind"), [((7, 5), "float32"), ((8, 0), "bfloat16")])
def test_older_cards_fall_back_to_float32(monkeypatch, capability, kind):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
    assert convolution_type.__wrapped__(torch.device("cuda", 0)) == getattr(torch, kind)


@pytest.mark.parametrize(
    ("card", "runs"), [((6, 1), False), ((7, 0), False), ((8, 9), True), ((13, 0), True)]
)
def test_a_card_that_torch_has_no_kernels_for_is_not_taken(monkeypatch, card, runs):
    answers = {
        "is_available": True,
        "device_count": 1,
        "get_arch_list": ["sm_75", "sm_80", "sm_90a", "sm_120", "compute_120"],
        "get_device_capability": card,
        "get_device_name": "a card",
    }
    for name, answer in answers.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    monkeypatch.setattr(precision, "warn_once", (warnings := []).append)
    assert resolve_device("auto").type == ("cuda" if runs else "cpu")
    if not runs:
        assert "kernels only for 7.5, 8.0, 9.0, 12.0" in warnings[0]
        with pytest.raises(LutmuError, match=f"compute capability {card[0]}.{card[1]}"):
            resolve_device("cuda")


def test_a_device_that_is_not_there_is_refused():
    assert resolve_device("cpu") == torch.device("cpu")
    with pytest.raises(LutmuError, match=r"needs GPU 99.*--device cpu"):
        resolve_device("cuda:99")
    with pytest.raises(LutmuError, match="option 'device' is 'gpu'"):
        LutmuConfig(device="gpu")
