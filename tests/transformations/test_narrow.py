import numpy as np
import pytest
from qonnx.transformation.infer_shapes import InferShapes

from finn_lutmu import LutmuConfig
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.transformations import PruneUnreadChannels, ReshapeStreams, SubstituteMVAU
from tests.image_networks import ImageGraphBuilder
from tests.networks import run_in_finn


def block_and_classifier(pooled):
    builder = ImageGraphBuilder([3, 3, 2], "UINT3")
    shortcut, branch = builder.fork(builder.convolve("x", 16))
    x = builder.sum(shortcut, builder.convolve(builder.convolve(branch, 8), 16))
    x = builder.mvau(builder.global_sum(x) if pooled else x, 5, activation=None, flatten=True)
    return builder.finish(x), builder


@pytest.mark.parametrize(("pooled", "positions"), [(True, 1), (False, 9)])
def test_a_narrowed_classifier_lets_its_stream_be_pruned_and_is_refitted(pooled, positions):
    exact, builder = block_and_classifier(pooled)
    fitted, x = builder.samples(1500), builder.samples(300)
    whole, narrowed = (
        exact.transform(SubstituteMVAU(LutmuConfig(narrow_exact_layers=narrow), fitted))
        for narrow in (False, True)
    )

    def classifier(model):
        return model.get_initializer(model.transform(PruneUnreadChannels()).graph.node[-1].input[1])

    assert len(classifier(whole)) == 16 * positions
    assert len(classifier(narrowed)) <= 8 * positions
    allowed = narrowed.get_tensor_datatype(narrowed.graph.node[-1].input[1]).allowed
    assert all(map(allowed, classifier(narrowed).ravel()))

    built = (
        narrowed.transform(PruneUnreadChannels())
        .transform(ReshapeStreams())
        .transform(InferShapes())
    )
    assert np.array_equal(run_in_finn(built, x[:3]), BatchGraph(narrowed)(x[:3]))

    wanted = BatchGraph(exact)(x).reshape(len(x), -1)
    inputs = BatchGraph(narrowed)(x, narrowed.graph.node[-1].input[0]).reshape(len(x), -1)
    rounded = np.linalg.lstsq(inputs, wanted, rcond=None)[0].round()
    rounded = rounded.clip(classifier(exact).min(), classifier(exact).max())
    error = np.square(BatchGraph(narrowed)(x).reshape(wanted.shape) - wanted).mean()
    assert error < np.square(inputs @ rounded - wanted).mean()
