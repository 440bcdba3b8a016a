import numpy as np
import pytest

from finn_lutmu import LutmuConfig, LutmuError
from finn_lutmu.building.trial_build import to_hardware_layers
from finn_lutmu.checks.conversion import check_conversion
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.constants import runnable
from finn_lutmu.model_files.onnx_files import load_model
from finn_lutmu.tasks.datasets import dataset_for
from tests.user_networks import VECTOR, UserNetwork, linear, perceptron


@pytest.mark.slow
@pytest.mark.parametrize(("place", "layer"), [(0, "/1/1.0/"), (1, "/2/2.0/"), (2, "/3/")])
def test_the_first_layer_that_departs_is_named(tmp_path, place, layer):
    path, x, _ = UserNetwork(lambda: perceptron(linear(16, 5)), VECTOR).written(tmp_path)
    source, exact = runnable(load_model(path)), to_hardware_layers(load_model(path))
    samples = dataset_for(exact, LutmuConfig(data=x)).train
    check_conversion(source, BatchGraph(exact), samples)

    name = exact.get_nodes_by_op_type("MVAU")[place].input[1]
    exact.set_initializer(name, np.roll(exact.get_initializer(name), 1, axis=0))
    with pytest.raises(
        LutmuError, match=f"changes what the model computes, first at layer '{layer}"
    ):
        check_conversion(source, BatchGraph(exact), samples)
