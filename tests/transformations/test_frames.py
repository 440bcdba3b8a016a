"""Networks on another frame, and filters that give pixels, against the PyTorch modules."""

import numpy as np
import pytest
import torch
from brevitas import nn as qnn
from brevitas import quant
from qonnx.core.datatype import DataType
from torch import nn
from torch.nn import Sequential

from finn_lutmu.building.trial_build import to_hardware_layers
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.frames import FixedFrame, as_trained, frame_of, with_frame
from finn_lutmu.model_files.onnx_files import load_model
from finn_lutmu.tasks.input_port import InputPort
from finn_lutmu.tasks.input_scaling import Scaling
from finn_lutmu.transformations.pixel_output import PixelOutput
from finn_lutmu.transformations.streamlining import settle_input
from tests.user_networks import (
    UserNetwork,
    Wired,
    around,
    convolution,
    entry,
    normalised,
    stage,
    unsigned,
)

pytestmark = pytest.mark.slow


def converted(module, shape, folder):
    """The module, in its state as exported, becomes this network."""
    path, _, _ = UserNetwork(lambda: module, shape).written(folder, samples=32)
    return to_hardware_layers(load_model(path))


def u_net():
    def wiring(x, first, down, shared, last):
        x = first(x)
        return last(torch.cat([shared(x), shared(down(x))], 1))

    down = nn.MaxPool2d(2), stage(4, 4), stage(4, 4, groups=4), nn.Upsample(scale_factor=2)
    last = Sequential(convolution(8, 4, padding=0, dilation=(1, 2)), nn.PixelShuffle(2))
    return Wired(wiring, Sequential(entry(), stage(2, 4)), Sequential(*down), unsigned(), last)


def signal():
    def layer(inputs, outputs, **options):
        return convolution(inputs, outputs, 5, qnn.QuantConv1d, **options)

    return Sequential(entry(), layer(1, 4, stride=2), unsigned(), layer(4, 2), nn.Sigmoid())


def float_first():
    return Sequential(nn.Conv2d(2, 4, 3), unsigned(), convolution(4, 2, stride=2))


@pytest.mark.parametrize(
    ("make", "shape", "frame"),
    [(u_net, (2, 8, 8), (14, 6)), (signal, (1, 16), (41,)), (float_first, (2, 6, 6), (5, 12))],
)
def test_a_network_on_another_frame_equals_its_module(make, shape, frame, tmp_path):
    torch.manual_seed(0)
    network = converted(module := make(), shape, tmp_path)
    x = (4 * torch.randn(4, shape[0], *frame)).round() / 4
    resized = with_frame(network, frame)
    np.testing.assert_allclose(BatchGraph(resized)(x.numpy()), module(x).detach(), atol=1e-4)
    assert (frame_of(resized), frame_of(as_trained(resized))) == (frame, shape[1:])
    refusals = {(3, 3, 3): "Give HxW for an image, or one number"}
    if make is u_net:
        refusals |= {(9, 8): "in steps of 2 from 8x8", (8, 4): "leaves no pixel"}
    for wrong, message in refusals.items():
        with pytest.raises(FixedFrame, match=message):
            with_frame(network, wrong)


def test_a_classifier_is_tied_to_its_frame(tmp_path):
    with pytest.raises(FixedFrame, match="tied to the frame that it was trained on"):
        with_frame(converted(around(), (2, 6, 6), tmp_path), (12, 3))


def pixels():
    options = {"max_val": 1.0, "scaling_impl_type": "const"}
    return qnn.QuantIdentity(quant.Uint8ActPerTensorFloatMaxInit, **options)


def correction():
    """Its channels have gains of both signs."""
    return Sequential(stage(2, 4), normalised(4, 2))


def correction_1d():
    layers = (convolution(*sizes, kind=qnn.QuantConv1d) for sizes in ((2, 4), (4, 2)))
    return Sequential(next(layers), unsigned(), next(layers))


FILTERS = {  # the wiring, the model's value for the pixel 255, and whether pixels come out
    "less its noise": (lambda x, q, body: x - body(q(x)) / 8, 1, True),
    "from the quantiser": (lambda x, q, body: body(x := q(x)) / 8 + x, 1, True),
    "rounded": (lambda x, q, body: (255 * (x + body(q(x)) / 8).clamp(0, 1)).round(), 255, True),
    "a signal": (lambda x, q, body: x + body(q(x)), 1, True),
    "no pixels": (lambda x, q, body: x / 2 + body(q(x)), 1, False),
}


@pytest.mark.parametrize("name", FILTERS)
def test_a_filter_gives_its_modules_values_rounded_to_pixels(name, tmp_path):
    torch.manual_seed(0)
    (wiring, white, gives_pixels), is_signal = FILTERS[name], name == "a signal"
    module = Wired(wiring, pixels(), correction_1d() if is_signal else correction())
    shape = (2, 36) if is_signal else (2, 6, 6)
    port = InputPort(DataType["UINT8"], Scaling(255.0))
    network = settle_input(converted(module, shape, tmp_path), port).transform(PixelOutput())
    x = torch.randint(256, (16, *shape)).float()
    got, wanted = BatchGraph(network)(x.numpy()), module(x / 255).detach().numpy()
    if not gives_pixels:
        np.testing.assert_allclose(got, wanted, atol=1e-5)
        return
    got, wanted = got * 255 / white, wanted * 255 / white
    assert np.abs(got - got.round()).max() < 1e-3
    assert np.abs(got - wanted.clip(0, 255)).max() < 0.501
    on_host = {node.op_type for node in network.graph.node if not node.domain}
    assert on_host <= {"Transpose", "Reshape", *["Mul"] * (white == 1)}
