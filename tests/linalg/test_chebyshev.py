import numpy as np
import pytest
import torch

from gpsample_torch.linalg.chebyshev import apply_root, predicted_degree, root_polynomial


def errors(root, eigenvalues):
    return (apply_root(root, lambda v: v * eigenvalues, torch.ones_like(eigenvalues))[0] - eigenvalues.sqrt()).abs()


@pytest.mark.parametrize(("highest", "error"), [(1.001, 1e-9), (3.0, 1e-12), (300.0, 1e-6), (1e9, 30.0)])
def test_the_root_is_within_its_error_and_no_longer_than_needed(highest, error):
    root = root_polynomial(0.5, highest, error)
    worst = errors(root, torch.from_numpy(np.geomspace(0.5, highest, 999))).max()
    assert 0.5 * root.error <= worst <= root.error <= error
    assert predicted_degree(0.5, highest, error) == pytest.approx(root.degree, abs=1.5, rel=0.2)


@pytest.mark.parametrize("height", [1e-3, 0.25])
def test_eigenvalues_far_above_the_floor_need_a_lower_degree(height):
    root = root_polynomial(1.0, 1e9, 1.0, [(0.9999, height), (0.0001, 0.0)])
    above = errors(root, torch.linspace(1 + height * 1e9, 1e9, 9999, dtype=torch.float64)).max()
    worst = (0.9999 * above**2 + 0.0001 * errors(root, torch.ones(1, dtype=torch.float64)) ** 2).sqrt()
    assert 0.4 * root.error <= worst <= root.error <= 1
    assert root.degree < root_polynomial(1.0, 1e9, 1.0).degree / 8
