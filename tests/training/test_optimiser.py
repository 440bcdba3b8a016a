import torch
from hypothesis import given
from hypothesis import strategies as st

from finn_lutmu.training.optimiser import TableMuon, orthogonalised


@given(st.integers(0, 999), st.integers(4, 40), st.integers(4, 40))
def test_singular_values_come_near_one_and_directions_stay(seed, rows, columns):
    torch.manual_seed(seed)
    left, _, right = torch.linalg.svd(torch.randn(rows, columns), full_matrices=False)
    matrix = left * torch.logspace(0, -1.3, len(right)) @ right
    in_own_basis = left.T @ orthogonalised(1e-4 * matrix).float() @ right.T
    assert torch.allclose(in_own_basis, 0.93 * torch.eye(len(right)), atol=0.3)


def test_a_leaf_moves_with_its_gradient_and_takes_those_that_decided_alike_along():
    gradient = torch.zeros(1, 4, 1)
    gradient[0, 0] = 1000.0
    steps = (TableMuon(gradient, share)(gradient.clone()).flatten() for share in (0.0, 0.5))
    shared, with_own = steps
    assert torch.allclose(shared / shared[0], torch.tensor([1.0, 0, 0, -1]))
    assert 0.15 < shared[0] < 0.35
    assert torch.allclose(with_own - shared, torch.tensor([0.2, 0, 0, 0]), atol=1e-6)
