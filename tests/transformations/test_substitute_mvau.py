import numpy as np
import pytest
from qonnx.custom_op.registry import getCustomOp

from finn_lutmu import LutmuConfig, LutmuError
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.layers import notes_of
from finn_lutmu.transformations import SubstituteMVAU
from tests.networks import MVAU_FORMS, GraphBuilder, random_mlp, run_in_finn


def matrix_types(model):
    return [node.op_type for node in model.graph.node if node.op_type in ("MVAU", "LUTMU")]


@pytest.mark.parametrize("form", MVAU_FORMS)
def test_trees_that_see_everything_reproduce_each_form_of_mvau(form):
    model, builder = random_mlp(form)
    config = LutmuConfig(layers="all", codebook_length=1, tree_depth=3, table_bits=14)
    replaced = model.transform(SubstituteMVAU(config, builder.samples(4000)))
    assert matrix_types(replaced) == ["LUTMU"] * 4

    # A sum that lands exactly on a threshold must stay on its side of it.
    x = builder.samples(30)
    expected = run_in_finn(model, x)
    assert len(np.unique(expected)) > 4
    assert np.abs(run_in_finn(replaced, x) - expected).max() <= 1


@pytest.mark.parametrize("form", MVAU_FORMS)
def test_batches_equal_finns_execution(form):
    model, builder = random_mlp(form)
    replaced = model.transform(SubstituteMVAU(LutmuConfig(codebook_length=5), builder.samples(300)))
    x = builder.samples(20)
    for network in (model, replaced):
        assert np.array_equal(BatchGraph(network)(x), run_in_finn(network, x))


def test_the_first_and_last_layers_stay_exact_with_a_reason():
    model, builder = random_mlp("signed")
    replaced = model.transform(SubstituteMVAU(inputs=builder.samples(100)))
    assert matrix_types(replaced) == ["MVAU", "LUTMU", "LUTMU", "MVAU"]
    assert "first layer" in notes_of(replaced.graph.node[0]).get("reason")
    assert "last layer" in notes_of(replaced.graph.node[-1]).get("reason")


def test_overrides_and_run_time_weights():
    model, builder = random_mlp("signed")
    getCustomOp(model.graph.node[2]).set_nodeattr("runtime_writeable_weights", 1)
    overrides = {"MVAU_0": {"codebooks": 5, "tree_depth": 2}, "MVAU_1": {"keep_exact": True}}
    config = LutmuConfig(layers="all", overrides=overrides)
    replaced = model.transform(SubstituteMVAU(config, builder.samples(100)))
    assert matrix_types(replaced) == ["LUTMU", "MVAU", "MVAU", "LUTMU"]
    assert replaced.get_initializer(replaced.graph.node[0].input[1]).shape == (5, 4, 16)
    assert "rewritten at run time" in notes_of(replaced.graph.node[2]).get("reason")


def test_an_input_shaped_like_an_image():
    builder = GraphBuilder([2, 3, 4], "UINT2")
    model = builder.finish(builder.mvau("x", 5, activation=None, flatten=True))
    config = LutmuConfig(layers="all", codebook_length=1, tree_depth=2, table_bits=8)
    x = builder.samples(2000)
    replaced = model.transform(SubstituteMVAU(config, x))
    assert np.array_equal(run_in_finn(replaced, x[:9]), run_in_finn(model, x[:9]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layers": "MVAU_7"}, "no layer named 'MVAU_7'"),
        ({"overrides": {"mvau_1": {"S": 1}}}, "Did you mean 'MVAU_1'"),
        ({"S": 3}, r"layer MVAU_1: S = 3 does not divide its 2 codebooks"),
        ({"codebooks": 17}, "at most its 16 inputs"),
        ({"layers": "MVAU_1", "overrides": {"MVAU_1": {"keep_exact": True}}}, "no layer would be"),
    ],
)
def test_impossible_options_are_refused(options, message):
    model, builder = random_mlp("signed")
    with pytest.raises(LutmuError, match=message):
        model.transform(SubstituteMVAU(LutmuConfig(**options), builder.samples(10)))
