import numpy as np
import pytest
import torch
from brevitas.export import export_qonnx
from brevitas.nn import QuantConv2d
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.util.cleanup import cleanup_model
from torch import nn

from finn_lutmu import LutmuConfig, LutmuError
from finn_lutmu.build_flows import quantised_layers as layers
from finn_lutmu.build_flows.resnet9 import ResNet9
from finn_lutmu.build_flows.resnets import _Block
from finn_lutmu.building.trial_build import to_hardware_layers
from finn_lutmu.finetune.twin import Twin
from finn_lutmu.fitting.plan import plan_layers
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.transformations import SubstituteMVAU
from tests.networks import run_in_finn

IMAGES = np.random.default_rng(0).integers(256, size=(24, 3, 8, 8)).astype(np.float32) / 255


def stem(width):
    return [layers.pixels(), layers.convolution(3, width, 3), nn.BatchNorm2d(width), layers.relu()]


def exported(network, path):
    """Untrained, but with statistics, and with gains of both signs and of zero."""
    for module in network.modules():
        if isinstance(module, nn.BatchNorm2d):
            nn.init.normal_(module.weight), nn.init.normal_(module.bias, 0.3, 0.3)
            module.weight.data[0], module.momentum = 0, None
    with torch.no_grad():
        for _ in range(10):
            network(torch.from_numpy(IMAGES))
    export_qonnx(
        network.eval(), torch.from_numpy(IMAGES[:1]), str(path), opset_version=13, dynamo=False
    )
    return cleanup_model(ModelWrapper(str(path)))


def shortcuts():
    """A padded pool, identity and projection shortcuts, signed branches and a global average."""
    shapes = [(8, 3, 1), (8, 3, 1)], [(4, 1, 1), (4, 3, 2), (12, 1, 1)]
    blocks = [_Block(8, each, layers) for each in shapes]
    head = nn.AdaptiveAvgPool2d(1), nn.Flatten(), layers.linear(12, 5)
    return nn.Sequential(*stem(8), nn.MaxPool2d(3, 2, 1), *blocks, *head)


def depthwise_then_flatten():
    depthwise = QuantConv2d(4, 4, 3, stride=2, groups=4, bias=False, weight_bit_width=4)
    tail = depthwise, nn.BatchNorm2d(4), layers.relu(), nn.Flatten(), layers.linear(36, 5)
    return nn.Sequential(*stem(4), *tail)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "matrices"),
    [(lambda: ResNet9(5, 4, 8), 9), (shortcuts, 8), (depthwise_then_flatten, 2)],
)
def test_only_integer_layers_are_left_and_no_result_changes(network, matrices, tmp_path):
    torch.manual_seed(0)
    source = exported(network(), tmp_path / "source.onnx")
    expected = run_in_finn(source, IMAGES[:8])
    model = to_hardware_layers(source)

    nodes = list(model.graph.node)
    places = [place for place, node in enumerate(nodes) if node.op_type == "MVAU"]
    assert len(places) == matrices
    for node in nodes[places[0] : places[-1] + 1]:
        assert node.domain == "finn.custom_op.fpgadataflow" and node.op_type != "Shuffle"
        assert model.get_tensor_datatype(node.output[0]).is_integer()
    actual = run_in_finn(model, IMAGES[:8])
    assert expected.std(axis=0).max() > 0.01
    assert np.allclose(actual, expected, atol=1e-4)
    assert np.array_equal(BatchGraph(model)(IMAGES[:8]), actual)

    config = LutmuConfig(layers="all", codebook_length=4)
    for reason in plan_layers(model, config).skipped.values():
        assert "depthwise" in reason
    twin = Twin(model.transform(SubstituteMVAU(config, IMAGES)))
    twin(torch.from_numpy(IMAGES)).square().sum().backward()
    assert twin.layers[0].table.latent.grad.abs().sum() > 0


class Unequal(nn.Module):
    def __init__(self):
        super().__init__()
        self.branch = nn.Sequential(layers.convolution(4, 4, 3), layers.relu())

    def forward(self, x):
        return x + self.branch(x)


def test_unequal_scales_at_a_join_are_named(tmp_path):
    network = nn.Sequential(*stem(4), Unequal(), layers.convolution(4, 4, 1))
    with pytest.raises(
        LutmuError, match=r"layer 'Add_0' \(Add\) adds .* unequal scales .* shared activation"
    ):
        to_hardware_layers(exported(network, tmp_path / "source.onnx"))
