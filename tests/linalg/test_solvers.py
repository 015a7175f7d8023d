import itertools

import pytest
import torch
from linear_operator import to_linear_operator

from gpsample_torch import CertificationError, ops
from gpsample_torch.linalg.lanczos import GalerkinSolver
from gpsample_torch.linalg.msminres import ShiftedSolver
from gpsample_torch.linalg.spectrum import Enclosure, enclosures


def with_spectrum(values, *batch):
    basis = torch.linalg.qr(torch.randn(*batch, len(values), len(values), dtype=torch.float64)).Q.to(values.device)
    return basis * values @ basis.mT


def spectrum(condition, n, device):
    return condition ** torch.linspace(0, 1, n, dtype=torch.float64, device=device)


@pytest.mark.parametrize("wrap", [lambda a: a, to_linear_operator, lambda a: lambda v: a @ v])
def test_msminres_solves_every_shift_column_and_item(wrap, device):
    a, b = with_spectrum(spectrum(1e4, 40, device), 2), torch.randn(2, 40, 3, dtype=torch.float64, device=device)
    shifts = torch.tensor([[0, 0.5, 300], [1, 2, 3]], dtype=torch.float64, device=device)
    result = ops.msminres(wrap(a), b, shifts)
    expected = torch.linalg.solve(a + shifts.T[..., None, None] * torch.eye(40, device=device), b)
    torch.testing.assert_close(result.solutions, expected, atol=1e-8, rtol=0)
    assert result.residuals.shape == (3, 2, 3)
    assert result.residuals.max() < 1e-9


def test_columns_stop_on_their_own_and_survive_breakdown(device):
    values = spectrum(1e3, 30, device)
    b = torch.zeros(30, 3, dtype=torch.float64, device=device)
    b[4, 1], b[:, 2] = 2, 1  # nothing, an eigenvector, and a hard one
    result = ops.msminres(values.diag(), b, [0.0, 1.0])
    assert result.iterations[:2].tolist() == [0, 1]
    assert result.iterations[2] > 20
    torch.testing.assert_close(result.solutions[1], b / (values[:, None] + 1))


def test_an_operator_may_return_its_argument():
    b = torch.randn(9, dtype=torch.float64)
    torch.testing.assert_close(ops.msminres(lambda v: v, b, [1.0]).solutions[0], b / 2)


@pytest.mark.parametrize("solver_class", [ShiftedSolver, GalerkinSolver])
def test_the_recurrence_knows_its_residual(solver_class):
    a, b = with_spectrum(spectrum(100, 50, "cpu")), torch.randn(2, 50, dtype=torch.float64)
    shifts, gains = torch.tensor([0.1, 7.0]).double(), torch.tensor([2.0, 3.0]).double()
    solver = solver_class(b, shifts, gains, 0.0)
    for _ in range(12):
        solver.advance(lambda v: v @ a)
    claimed, x = solver.progress()[0, 2], solver.solutions()
    actual = (b[:, None] - x @ a - shifts[:, None] * x).norm(dim=-1) @ gains / b.norm(dim=-1)
    torch.testing.assert_close(claimed, actual.max())


def test_failure_raises():
    a, b = with_spectrum(spectrum(1e6, 60, "cpu")), torch.randn(60, dtype=torch.float64)
    with pytest.raises(CertificationError, match="max_iterations"):
        ops.msminres(a, b, [0.0], max_iterations=5)
    with pytest.raises(ValueError, match="not positive definite"):
        ops.sqrt_matmul(a - 1e3 * torch.eye(60), b)


@pytest.mark.parametrize("known", [None, (1, 1e5)])
@pytest.mark.parametrize(("function", "power"), [(ops.sqrt_matmul, 0.5), (ops.inv_sqrt_matmul, -0.5)])
def test_roots_match_the_eigendecomposition(function, power, known, device):
    a, b = with_spectrum(spectrum(1e5, 40, device), 2), torch.randn(40, 2, dtype=torch.float64, device=device)
    values, vectors = torch.linalg.eigh(a)
    expected = vectors * values[:, None] ** power @ vectors.mT @ b
    assert (function(a, b, spectrum=known) - expected).norm() < 1e-8 * expected.norm()


def test_roots_in_float32():
    a, b = with_spectrum(spectrum(50, 40, "cpu")).float(), torch.randn(40)
    torch.testing.assert_close(ops.sqrt_matmul(a, ops.inv_sqrt_matmul(a, b)), b, atol=1e-3, rtol=0)


def test_lanczos_is_orthonormal_up_to_its_breakdown(device):
    a = with_spectrum(spectrum(1e6, 25, device))
    basis, tridiagonal = ops.lanczos(a, torch.randn(25, dtype=torch.float64, device=device), 30)
    torch.testing.assert_close(basis[:, :25].T @ basis[:, :25], torch.eye(25, dtype=torch.float64, device=device))
    torch.testing.assert_close(basis.T @ a @ basis, tridiagonal)
    assert not basis[:, 25:].any()


def test_the_enclosure_fails_no_more_often_than_it_says():
    values = torch.cat([torch.tensor([0.3, 4.0]), 1 + 0.1 * torch.rand(2000)]).double()  # two ends that hide well
    misses = ritz_misses = 0
    for _ in range(150):
        found = itertools.islice(enclosures(lambda v: v * values, torch.randn(1, 2002).double(), 0.1, 1, 6), 6)
        found = [Enclosure(*fields.tolist()) for fields in found]
        misses += any(f.lo > 0.3 or f.hi < 4 for f in found)
        ritz_misses += any(f.smallest_ritz > 0.31 for f in found)
        assert found[-1].lo > 0.2
    assert misses <= 22
    assert ritz_misses == 150
