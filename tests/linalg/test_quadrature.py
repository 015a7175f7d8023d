import mpmath
import pytest
import torch

from gpsample_torch.linalg.quadrature import points_needed, quadrature

CPU = torch.device("cpu")


@pytest.mark.parametrize("condition", [2, 1e3, 1e8, 1e12, 1e16])
def test_nodes_and_weights_match_mpmath(condition, device):
    lo, count = 0.37, 23
    rule = quadrature(lo, lo * condition, count, torch.device(device))
    with mpmath.workdps(60):
        m = 1 - 1 / mpmath.mpf(condition)
        period = mpmath.ellipk(m)
        for q in range(count):
            sn, cn, dn = (mpmath.ellipfun(name, (q + 0.5) * period / count, m) for name in ("sn", "cn", "dn"))
            weight = 2 * period * mpmath.sqrt(lo) / (mpmath.pi * count) * dn / cn**2
            assert rule.shifts[q].item() == pytest.approx(float(lo * (sn / cn) ** 2), rel=1e-13)
            assert rule.weights[q].item() == pytest.approx(float(weight), rel=1e-13)


@pytest.mark.parametrize("condition", [1, 1.5, 50, 1e6, 1e12, 1e16])
@pytest.mark.parametrize("count", [1, 3, 12, 40, 90])
def test_the_error_bound_holds_and_is_tight(condition, count):
    rule = quadrature(2.0, 2.0 * condition, count, CPU)
    x = 2 * condition ** torch.linspace(0, 1, 4001, dtype=torch.float64)
    error = (x.sqrt() * (rule.weights / (x[:, None] + rule.shifts)).sum(-1) - 1).abs().max().item()
    assert error <= rule.error
    if 1e-12 < rule.error < 0.1:
        assert error > 0.8 * rule.error


@pytest.mark.parametrize("error", [1e-2, 1e-7, 1e-12])
def test_points_needed_is_the_least_that_will_do(error):
    count = points_needed(1, 1e9, error)
    assert quadrature(1, 1e9, count, CPU).error <= 1.05 * error < 1.05 * quadrature(1, 1e9, count - 1, CPU).error
