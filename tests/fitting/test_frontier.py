import pytest
import torch

from finn_lutmu.fitting import frontier
from finn_lutmu.graph.batches import BatchGraph
from finn_lutmu.graph.windows import unfolded
from tests.image_networks import random_residual_network
from tests.networks import run_in_finn


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("room", [0, 2**20])
def test_each_op_runs_once_if_there_is_room_and_the_result_is_finns(seed, room, monkeypatch):
    monkeypatch.setattr(frontier, "_MOST_ELEMENTS", room)
    model, builder = random_residual_network(seed)
    x, graph, runs = builder.samples(4), BatchGraph(model), []
    for op in graph.ops:
        op.run = lambda *values, op=op, run=op.run: runs.append(op) or run(*values)

    kept = frontier.Frontier()
    for op in graph.ops:
        last = kept.trace(graph, "batch", torch.from_numpy(x), op.outputs[0])

    assert (unfolded(last).numpy() == run_in_finn(model, x)).all()
    assert (len(runs) == len(graph.ops)) == bool(room)
