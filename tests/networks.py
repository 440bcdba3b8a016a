"""Small networks and data for the tests."""

from itertools import pairwise

import numpy as np
import torch
from brevitas.export import export_qonnx
from brevitas.nn import QuantIdentity, QuantLinear, QuantReLU
from finn.core.onnx_exec import execute_onnx
from onnx import TensorProto, helper
from qonnx.core.datatype import DataType
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.transformation.infer_datatypes import InferDataTypes
from qonnx.transformation.infer_shapes import InferShapes
from qonnx.util.basic import qonnx_make_model
from sklearn.datasets import load_digits
from torch import nn

from tests.cases import DOMAIN, random_values


def run_in_finn(model, samples):
    """FINN's own execution, one sample at a time."""
    name, output = model.graph.input[0].name, model.graph.output[0].name
    return np.concatenate([execute_onnx(model, {name: x[None]})[output] for x in samples])


def write_small_digits(path):
    digits = load_digits()
    order = np.random.default_rng(0).permutation(len(digits.target))
    x, y = (digits.images[order] * 15.9).astype(np.uint8), digits.target[order]
    np.savez(path, x_train=x[300:], y_train=y[300:], x_test=x[:300], y_test=y[:300])
    return path


def export_trained_mlp(digits, path, classes=10):
    torch.manual_seed(0)
    layers = [nn.Flatten(), QuantIdentity(bit_width=3)]
    for inputs, outputs in pairwise((64, 48, 32, 32)):
        linear = QuantLinear(inputs, outputs, bias=False, weight_bit_width=3)
        layers += [linear, nn.BatchNorm1d(outputs), QuantReLU(bit_width=2)]
    network = nn.Sequential(*layers, QuantLinear(32, classes, bias=False, weight_bit_width=3))
    with np.load(digits) as data:
        x = torch.tensor(data["x_train"][:, None] / 255, dtype=torch.float32)
        y = torch.tensor(data["y_train"])
    optimiser = torch.optim.Adam(network.parameters(), 0.01)
    for _ in range(80):
        optimiser.zero_grad()
        if classes == 1:
            loss = nn.functional.binary_cross_entropy_with_logits(network(x)[:, 0], y.float())
        else:
            loss = nn.functional.cross_entropy(network(x), y)
        loss.backward()
        optimiser.step()
    export_qonnx(network.eval(), x[:1], str(path), opset_version=13, dynamo=False)
    return path


class GraphBuilder:
    """Random graphs of FINN's hardware layers, as step_convert_to_hw leaves them."""

    def __init__(self, shape, datatype, seed=0):
        self.random = np.random.default_rng(seed)
        self.input_shape, self.input_type = shape, datatype
        x = helper.make_tensor_value_info("x", TensorProto.FLOAT, [1, *shape])
        self.model = ModelWrapper(qonnx_make_model(helper.make_graph([], "test", [x], [])))
        self.model.set_tensor_datatype("x", DataType[datatype])

    def samples(self, count):
        return random_values(self.random, self.input_type, (count, *self.input_shape))

    def shape(self, tensor):
        return self.model.get_tensor_shape(tensor)

    def kind(self, tensor):
        return self.model.get_tensor_datatype(tensor).name

    def add(self, op_type, inputs, constants, shape, datatype, outputs=1, **attributes):
        name = f"{op_type}_{len(self.model.get_nodes_by_op_type(op_type))}"
        names = [f"{name}_param{index}" for index in range(len(constants))]
        results = [f"{name}_out{index}" for index in range(outputs)]
        if attributes.pop("in_finn", True):
            attributes.update(domain=DOMAIN, backend="fpgadataflow")
        node = helper.make_node(op_type, [*inputs, *names], results, name, **attributes)
        self.model.graph.node.append(node)
        for constant, values in zip(names, constants, strict=True):
            self.model.set_initializer(constant, values.astype(np.float32))
        for result in results:
            self.model.set_tensor_shape(result, shape)
            self.model.set_tensor_datatype(result, DataType[datatype])
        return results[0] if outputs == 1 else results

    def _thresholds(self, channels, datatype, middle, spread, shared):
        steps = DataType[datatype].get_num_possible_values() - 1
        centres = self.random.normal(0, 0.3, (1 if shared else channels, 1))
        grid = np.linspace(-1.5, 1.5, steps + 2)[1:-1]
        return np.round(middle + spread * (centres + grid))

    @staticmethod
    def _bias(datatype):
        return 0 if datatype == "BIPOLAR" else int(DataType[datatype].min())

    def mvau(self, x, outputs, weights="INT3", activation="UINT2", shared=False, flatten=False):
        """`activation=None` leaves the accumulators; `shared` gives one row of thresholds."""
        kind = self.kind(x)
        *vectors, inputs = [1, int(np.prod(self.shape(x)))] if flatten else self.shape(x)
        matrix = random_values(self.random, weights, (inputs, outputs))
        xnor = kind == weights == "BINARY"
        probe = random_values(self.random, kind, (200, inputs))
        if xnor or kind == weights == "BIPOLAR":
            self.middle, self.spread = inputs / 2, inputs**0.5 / 2
        else:
            sums = probe @ matrix
            self.middle = sums.mean() if shared else sums.mean(axis=0)[:, None]
            self.spread = sums.std(axis=0).mean()
        constants = [matrix]
        if activation:
            constants += [self._thresholds(outputs, activation, self.middle, self.spread, shared)]
        return self.add(
            *("MVAU", [x], constants, [*vectors, outputs], activation or "INT32"),
            MW=inputs,
            MH=outputs,
            PE=1,
            SIMD=1,
            numInputVectors=vectors,
            inputDataType=kind,
            weightDataType=weights,
            outputDataType=activation or "INT32",
            binaryXnorMode=int(xnor),
            noActivation=int(not activation),
            ActVal=self._bias(activation) if activation else 0,
        )

    def threshold(self, x, activation="UINT2", shared=False, around=None):
        """Stand-alone thresholds, around the last MVAU's sums or around (middle, spread)."""
        *vectors, channels = self.shape(x)
        values = self._thresholds(
            channels, activation, *around or (self.middle, self.spread), shared
        )
        return self.add(
            *("Thresholding", [x], [values], self.shape(x), activation),
            NumChannels=channels,
            PE=1,
            numInputVectors=vectors,
            numSteps=values.shape[1],
            inputDataType=self.kind(x),
            weightDataType="FLOAT32",
            outputDataType=activation,
            ActVal=self._bias(activation),
        )

    def finish(self, output):
        info = self.model.get_tensor_valueinfo(output)
        self.model.graph.output.append(info)
        self.model.graph.value_info.remove(info)
        return self.model.transform(InferShapes()).transform(InferDataTypes())


# Each form of MVAU: (activations, weights, where the thresholds are, one row for all channels)
MVAU_FORMS = {
    "xnor": ("BINARY", "BINARY", "fused", False),
    "bipolar": ("BIPOLAR", "BIPOLAR", "fused", False),
    "signed": ("INT2", "BIPOLAR", "fused", False),
    "shared thresholds": ("UINT2", "INT3", "fused", True),
    "stand-alone thresholds": ("UINT2", "INT4", "alone", False),
    "stand-alone shared thresholds": ("TERNARY", "INT2", "alone", True),
}


def random_mlp(form, widths=(24, 16, 16, 16, 6), seed=0):
    """Returns the model and its builder, which makes samples."""
    activation, weights, place, shared = MVAU_FORMS[form]
    builder, x = GraphBuilder([widths[0]], activation, seed), "x"
    for width in widths[1:-1]:
        x = builder.mvau(x, width, weights, activation if place == "fused" else None, shared)
        if place == "alone":
            x = builder.threshold(x, activation, shared)
    return builder.finish(builder.mvau(x, widths[-1], weights, None)), builder
