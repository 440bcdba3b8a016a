import torch
from hypothesis import given
from hypothesis import strategies as st

from finn_lutmu.training.optimiser import PooledAdam, orthogonalised


@given(st.integers(0, 999), st.integers(4, 40), st.integers(4, 40))
def test_singular_values_come_near_one_and_directions_stay(seed, rows, columns):
    torch.manual_seed(seed)
    left, _, right = torch.linalg.svd(torch.randn(rows, columns), full_matrices=False)
    matrix = left * torch.logspace(0, -1.3, len(right)) @ right
    in_own_basis = left.T @ orthogonalised(1e-4 * matrix).float() @ right.T
    assert torch.allclose(in_own_basis, 0.93 * torch.eye(len(right)), atol=0.3)


def test_a_leaf_moves_with_its_gradient_and_takes_its_like_along():
    gradient = torch.zeros(1, 4, 2)
    gradient[0, 0] = torch.tensor([1.0, 1000.0])
    alone, shared = (PooledAdam(gradient, sharing)(gradient.clone())[0] for sharing in (0, 2))
    assert torch.allclose(alone, torch.tensor([[0.2, 0.2], [0, 0], [0, 0], [0, 0]]))
    assert torch.allclose(shared / shared[0], torch.tensor([[1], [0], [0], [-0.5]]))
