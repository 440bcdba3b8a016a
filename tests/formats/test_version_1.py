"""A model saved in format version 1. Every later release must give these outputs for it.

Never write the two files again. The tables are random, and the outputs come from
tests/reference.py. The nodes cover shared trees, a fused and a lone encoder, a bipolar and a signed
activation, and offsets.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from finn.core.onnx_exec import execute_onnx

from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.model_files import load_model

MODEL = Path(__file__).with_name("version_1.onnx")
SAMPLES = [json.loads(line) for line in MODEL.with_suffix(".jsonl").read_text().splitlines()]


@pytest.mark.parametrize("output", ["y", "codes"])
def test_the_saved_model_gives_the_saved_outputs(output):
    model, expected = load_model(MODEL), [sample[output] for sample in SAMPLES]
    x = np.array([sample["x"] for sample in SAMPLES], np.float32)
    assert [execute_onnx(model, {"x": one[None]})[output][0].tolist() for one in x] == expected
    assert BatchGraph(model)(x, output).tolist() == expected
