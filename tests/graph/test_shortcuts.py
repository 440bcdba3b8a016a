from qonnx.transformation.general import GiveReadableTensorNames, GiveUniqueNodeNames

from finn_lutmu.graph.shortcuts import qonnx_shortcuts
from tests.image_networks import random_residual_network


def names_and_shapes(model):
    tensors = [name for node in model.graph.node for name in (*node.input, *node.output)]
    return [(name, model.get_tensor_shape(name)) for name in (*tensors, "absent")]


def renamed_thrice(seed):
    model = random_residual_network(seed)[0].transform(GiveUniqueNodeNames())
    first = model.transform(GiveReadableTensorNames())
    second = first.transform(GiveReadableTensorNames())
    second.graph.node[2].name = "renamed"
    return [*map(names_and_shapes, (first, second, second.transform(GiveReadableTensorNames())))]


def test_the_shortcuts_give_what_qonnx_gives():
    expected = [renamed_thrice(seed) for seed in range(3)]
    with qonnx_shortcuts():
        assert [renamed_thrice(seed) for seed in range(3)] == expected
