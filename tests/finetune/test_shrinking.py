"""Whatever is cut, the exported network is the twin, and has the forms that were asked for."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from finn_lutmu import LutmuConfig
from finn_lutmu.finetune.shrinking_twin import ShrinkingTwin
from finn_lutmu.finetune.twin import Twin
from finn_lutmu.fitting.network import fit_layers
from finn_lutmu.fitting.perceptron import fit_perceptron
from finn_lutmu.fitting.plan import note_layers, plan_layers
from finn_lutmu.graph.forms import form_of
from finn_lutmu.graph.layers import display_name, lookup_nodes, matrix_layers
from finn_lutmu.graph.ops import describe
from finn_lutmu.graph.ops.matrix import LookupLayer
from finn_lutmu.tasks.datasets import unsplit_dataset
from finn_lutmu.transformations.exact_passes import apply_exact_passes
from tests.image_networks import random_residual_network
from tests.networks import MVAU_FORMS, random_mlp, run_in_finn

FOLDED = 10_000  # cycles


def units(model):
    return [LookupLayer(model, node).unit for node in lookup_nodes(model)]


def forms_of(model):
    return {display_name(n): form_of(describe(model, n)) for n in matrix_layers(model)}


def weights_of(model):
    return [model.get_initializer(node.input[1]) for node in matrix_layers(model)]


def with_tables(exact, builder, layers="all", perceptron=False, **options):
    config = LutmuConfig(data=builder.samples(200), task="classes", layers=layers, **options)
    note_layers(exact, plan := plan_layers(exact, config))
    samples = unsplit_dataset(exact, config).train
    if perceptron:
        return fit_perceptron(exact, plan.replaced, samples, config, "classes")
    return fit_layers(exact, plan.replaced, samples, config)


def train_a_little(twin, x):
    optimiser = torch.optim.Adam(twin.train().parameters(), 0.05)
    labels = torch.randint(3, (len(x),), generator=torch.Generator().manual_seed(0))
    for _ in range(3):
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(twin(torch.from_numpy(x)) / 50, labels).backward()
        optimiser.step()
        twin.constrain()


def observed(model, builder, cycles=1, **options):
    twin = ShrinkingTwin(model, "classes", LutmuConfig(**options), cycles)
    for layer in twin.shrinking:
        layer.observing = True
    train_a_little(twin, builder.samples(64))
    return twin


def cut_at_random(twin, seed):
    random, forms = np.random.default_rng(seed), twin.forms()
    for cuts in (part.cuts() for part in twin.parts):
        for name, change in cuts[random.integers(len(cuts) > 1, len(cuts))].changes.items():
            forms[name] = change(forms[name])
    twin.cut_to(forms)
    return forms


def check_cuts(twin, builder, seed, samples):
    """FINN's own execution of the built graph is the reference."""
    before, asked = twin.forms(), cut_at_random(twin, seed)
    train_a_little(twin, x := builder.samples(64))
    for layer in twin.shrinking:
        layer.tend()
    twin.settle([torch.from_numpy(x)])
    with torch.no_grad():
        wanted = twin(torch.from_numpy(x[:samples])).numpy()
    built = apply_exact_passes(exported := twin.export(), LutmuConfig())
    assert np.array_equal(run_in_finn(built, x[:samples]).reshape(wanted.shape), wanted)
    found = forms_of(exported)
    for name, form in found.items():
        for key in ("input_bits", "weight_bits", "table_bits", "depth"):
            assert getattr(form, key, 0) == getattr(asked[name], key, 0)
    total = [sum(form.parameter_bits for form in x.values()) for x in (found, before)]
    assert total[0] < total[1]
    return asked, found


@pytest.mark.slow
@settings(max_examples=12)
@given(st.sampled_from(list(MVAU_FORMS)), st.booleans(), st.integers(0, 99))
def test_a_cut_perceptron_is_built_as_the_twin_runs_it(form, has_tables, seed):
    model, builder = random_mlp(form, (24, 12, 12, 6), seed)
    model = with_tables(model, builder, perceptron=True) if has_tables else model
    check_cuts(observed(model, builder), builder, seed, 8)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_an_exact_residual_network_is_narrowed_to_just_the_forms_asked_for(seed):
    model, builder = random_residual_network(seed, bits=4)
    twin = observed(model, builder)
    before = twin.forms()
    asked, found = check_cuts(twin, builder, seed, 3)
    for name, form in found.items():
        keys = "inputs", "outputs", "output_bits", "threshold_steps"
        assert [getattr(form, key) for key in keys] == [getattr(asked[name], key) for key in keys]
        # A few weights that were zero, but important, have grown in the training since.
        assert form.density <= 1.05 * asked[name].density + 4 / (form.inputs * form.outputs)
    for key in ("outputs", "input_bits", "weight_bits", "density"):
        assert any(getattr(found[name], key) < getattr(before[name], key) for name in found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "cycles", "layers", "length"),
    [(0, FOLDED, "all", 4), (1, FOLDED, "MVAU_1,MVAU_3", 2), (2, 1, "all", 4), (3, 1, "inner", 8)],
)
def test_tables_beside_exact_layers_are_built_as_the_twin_runs_them(seed, cycles, layers, length):
    exact, builder = random_residual_network(seed, bits=3)
    model = with_tables(exact, builder, layers, codebook_length=length)
    twin = observed(model, builder, cycles)
    check_cuts(twin, builder, seed, 3)
    assert all((unit.entry_bits is None) == (cycles > 1) for unit in units(twin.export()))


def test_the_channel_that_goes_first_is_one_that_nothing_depends_on():
    model, _ = random_mlp("shared thresholds", (24, 9, 6))
    first, last = (describe(model, node) for node in matrix_layers(model))
    last.set_constant(1, last.constant(1) * (np.arange(9) != 4)[:, None])
    twin = ShrinkingTwin(model, "classes", LutmuConfig(), 1)
    forms = {name: replace(form, density=1) for name, form in twin.forms().items()}
    twin.cut_to(forms | {"MVAU_1": replace(forms["MVAU_1"], inputs=8)})
    kept = twin.export().get_initializer(first.node.input[1])
    assert np.array_equal(kept, np.delete(first.constant(1), 4, axis=1))


@pytest.mark.parametrize(
    "options", [{"narrow_exact_layers": False}, {"overrides": {"MVAU_1": {"keep_exact": True}}}]
)
def test_a_pinned_exact_layer_keeps_its_inputs_and_weights(options):
    model, builder = random_mlp("shared thresholds", (24, 12, 12, 6))
    (twin := observed(model, builder, **options)).cut_all()
    before, after = (forms_of(one) for one in (model, twin.export()))
    assert (after["MVAU_1"].inputs, after["MVAU_1"].weight_bits) == (12, 3)
    assert after["MVAU_1"].density > 0.5
    assert (after["MVAU_2"].inputs < before["MVAU_2"].inputs) == ("overrides" in options)


def test_pinned_bits_are_held_and_unread_columns_go():
    exact, builder = random_mlp("signed", (24, 8, 6))
    model = with_tables(exact, builder, perceptron=True, table_bits=3)
    (twin := observed(model, builder, table_bits=3)).cut_all()
    (first, last), (before, _) = units(twin.export()), units(model)
    assert first.table_bits == last.table_bits == 3
    assert first.table.shape[2] == len(np.unique(last.trees.split_dims)) < before.table.shape[2]


def test_rewiring_changes_no_output_and_leaves_no_constant_address_bit():
    exact, builder = random_mlp("signed", (24, 8, 6))
    twin = observed(with_tables(exact, builder, perceptron=True), builder)
    (first, last), x = twin.layers, torch.from_numpy(builder.samples(64))
    varying = np.arange(len(first.columns)) % 3 > 0
    first.keep_connections(varying[None, :])
    for _ in range(80):  # the statistics settle
        twin(x)
    before = twin.eval()(x)
    assert not varying[last.input_dims].all()
    last.rewire(0, [first])
    assert varying[last.input_dims].all()
    assert torch.equal(twin(x), before)


def test_rewiring_finds_the_input_that_the_target_depends_on():
    exact, builder = random_mlp("xnor", (200, 6))
    model = with_tables(exact, builder, perceptron=True)
    layer = (twin := observed(model, builder)).layers[0]
    layer.keep_connections(np.arange(len(layer.rows))[:, None] == 0)
    wanted = min(set(range(200)) - set(layer.input_dims[0]))
    layer.wires.correlations.zero_()
    x = torch.from_numpy(builder.samples(2000))
    (twin(x) * x[:, [wanted]]).sum().backward()
    layer.rewire(1.0)
    assert wanted in layer.input_dims[0]


def test_thinning_keeps_the_few_good_reads_of_a_column_beside_columns_with_many():
    exact, builder = random_mlp("xnor", (200, 6))
    layer = observed(with_tables(exact, builder, perceptron=True), builder).layers[0]
    trees, columns = np.indices(layer.live.shape)
    layer.keep_connections((columns > 0) | (trees < 2))
    layer.importance = lambda: np.where(columns == 0, 1.5, 1 + trees / 1000)
    form, reads = layer.form(), layer.live.sum()
    layer.cut_to({layer.name: replace(form, density=form.density / 2)})
    assert (layer.live[:, 0].sum(), layer.live.sum()) == (2, reads // 2)


def test_plain_training_of_a_thinned_network_adds_no_weight():
    model, builder = random_mlp("shared thresholds", (24, 8, 6))
    shrinking = observed(model, builder)
    shrinking.cut_to({name: replace(f, density=0.2) for name, f in shrinking.forms().items()})
    twin = Twin(thinned := shrinking.export())
    for _ in range(3):
        train_a_little(twin, builder.samples(64))
    for before, after in zip(*map(weights_of, (thinned, twin.export())), strict=True):
        assert not after[before == 0].any() and (after != before).any()


def test_plain_training_of_a_sparse_network_adds_no_connection():
    exact, builder = random_mlp("signed", (24, 8, 6))
    shrinking = observed(with_tables(exact, builder, perceptron=True), builder)
    shrinking.cut_to({name: replace(f, density=0.2) for name, f in shrinking.forms().items()})
    twin = Twin(sparse := shrinking.export())
    for layer in twin.layers:  # as far as any training could push them
        layer.table.latent.data.fill_(1)
    train_a_little(twin, builder.samples(64))
    for layer in twin.layers:
        layer.table.latent.data[:, 0] = -1
    for before, after in zip(units(sparse), units(twin.export()), strict=True):
        assert np.array_equal(after.table.max(axis=1), 2**before.entry_bits - 1)
