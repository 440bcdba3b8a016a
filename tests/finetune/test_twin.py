import numpy as np
import pytest
import torch
from finn.transformation.fpgadataflow.minimize_accumulator_width import MinimizeAccumulatorWidth
from finn.transformation.fpgadataflow.minimize_weight_bit_width import MinimizeWeightBitWidth
from finn.transformation.streamline.round_thresholds import RoundAndClipThresholds
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu import LutmuConfig, LutmuError
from finn_lutmu.finetune.lookup_layer import TwinLookupLayer
from finn_lutmu.finetune.tuning import tuning_for
from finn_lutmu.finetune.twin import Twin
from finn_lutmu.transformations import PruneUnreadChannels, SubstituteMVAU
from tests.image_networks import random_residual_network
from tests.networks import MVAU_FORMS, GraphBuilder, random_mlp, run_in_finn


def evaluate(twin, x):
    with torch.no_grad():
        return twin.eval()(torch.from_numpy(x)).numpy()


def stir(twin, x):
    """A few large steps towards nothing in particular, which move every parameter."""
    optimiser = torch.optim.Adam(twin.train().parameters(), 0.1)
    target = torch.randint(5, (len(x),), generator=torch.Generator().manual_seed(0))
    for _ in range(8):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(twin(torch.from_numpy(x)) / 20, target).backward()
        optimiser.step()
        twin.constrain()


def check_twin(model, builder, config):
    model, x = model.transform(SubstituteMVAU(config, builder.samples(100))), builder.samples(8)
    twin, before = Twin(model), run_in_finn(model, x)
    assert np.array_equal(evaluate(twin, x), before)

    stir(twin, builder.samples(64))
    trained = twin.export()
    assert not np.array_equal(evaluate(twin, x), before)
    assert np.array_equal(evaluate(twin, x), run_in_finn(trained, x))
    built = trained.transform(PruneUnreadChannels()).transform(MinimizeAccumulatorWidth())
    assert np.array_equal(
        evaluate(twin, x), run_in_finn(built.transform(RoundAndClipThresholds()), x)
    )
    return model, trained


@pytest.mark.parametrize("layers", ["inner", "all"])
@pytest.mark.parametrize("form", MVAU_FORMS)
def test_evaluation_equals_finn_before_and_after_training(form, layers):
    check_twin(*random_mlp(form), LutmuConfig(layers=layers, codebook_length=5, tree_depth=3))


@pytest.mark.parametrize(("seed", "convolution"), [(0, "kn2col"), (1, "kn2col"), (5, "im2col")])
def test_evaluation_equals_finn_on_residual_graphs(seed, convolution):
    config = LutmuConfig(codebook_length=4, tree_depth=2, convolution=convolution)
    check_twin(*random_residual_network(seed), config)


def test_all_but_the_trees_is_trained_within_its_datatype():
    before, after = check_twin(*random_mlp("shared thresholds"), LutmuConfig())
    for old, new in zip(before.graph.node, after.graph.node, strict=True):
        for place in range(1, len(old.input)):
            values = after.get_initializer(new.input[place])
            is_tree = old.op_type == "LUTMU" and place in (2, 3)
            assert np.array_equal(before.get_initializer(old.input[place]), values) == is_tree
            assert all(map(after.get_tensor_datatype(new.input[place]).allowed, values.ravel()))


def test_only_surviving_columns_are_held():
    model, builder = random_mlp("xnor", (24, 64, 32, 16, 6))
    twin = Twin(model.transform(SubstituteMVAU(LutmuConfig(tree_depth=2), builder.samples(200))))
    assert twin.layers[0].weights.latent.shape == (24, 16)
    assert twin.layers[1].table.latent.shape == (8, 4, 8)


@pytest.mark.parametrize(("width", "share"), [(64, 1), (1024, 0.25)])
def test_only_a_wide_last_layer_is_slowed(width, share):
    model, builder = random_mlp("stand-alone thresholds", (512, 16, width, 6))
    twin = Twin(model.transform(SubstituteMVAU(LutmuConfig(), builder.samples(50))))
    first, last = (
        layer.rates()[0].learning_rate_factor for layer in (twin.layers[0], twin.layers[-1])
    )
    assert last == first * share


def test_the_exact_learning_rate_slows_all_but_the_lutmus():
    model, builder = random_mlp("stand-alone thresholds", (24, 16, 16, 6))
    model = model.transform(SubstituteMVAU(LutmuConfig(), builder.samples(50)))
    config = LutmuConfig(learning_rate=0.02, exact_learning_rate=0.005)
    for usual, slowed in zip(
        *(Twin(model, tuning_for(model, c)).layers for c in (None, config)), strict=True
    ):
        share = 1 if isinstance(usual, TwinLookupLayer) else 0.25
        expected = [share * entry.learning_rate_factor for entry in usual.rates()]
        assert [entry.learning_rate_factor for entry in slowed.rates()] == expected


def test_an_op_that_stops_gradients_is_named():
    builder = GraphBuilder([16], "UINT2")
    x = builder.add("Abs", [builder.mvau("x", 16)], [], [1, 16], "UINT2", in_finn=False)
    model = builder.finish(builder.mvau(x, 4, activation=None))
    getCustomOp(model.graph.node[-1]).set_nodeattr("inputDataType", "UINT2")
    first, second = (LutmuConfig(layers=name) for name in ("MVAU_0", "MVAU_1"))
    assert len(Twin(model.transform(SubstituteMVAU(second, builder.samples(50)))).layers) == 1
    with pytest.raises(LutmuError, match="node Abs_0 is of the type Abs, which training cannot"):
        Twin(model.transform(SubstituteMVAU(first, builder.samples(50))))


def test_finn_accepts_thresholds_that_a_unit_always_reaches():
    model, builder = random_mlp("stand-alone thresholds")
    name = model.get_nodes_by_op_type("Thresholding")[1].input[1]
    model.set_initializer(name, model.get_initializer(name) - np.float32([1000, 0, 0]))
    model, x = model.transform(SubstituteMVAU(inputs=builder.samples(100))), builder.samples(5)
    assert np.array_equal(
        run_in_finn(model.transform(MinimizeWeightBitWidth()), x), run_in_finn(model, x)
    )
