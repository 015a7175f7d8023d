"""Each route's covariance, read off with basis vectors, against its certificate."""

import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from bench.workloads import WORKLOADS
from gpsample_torch import CertificationError, GPPriorSampler, bounds
from gpsample_torch.methods import CIQ, RFF, Lanczos, LowRank
from gpsample_torch.methods.krylov import shifted
from gpsample_torch.runtime import device as profiles

from ..reference import KERNELS, METHODS, PRECONDITIONED, assert_certified, dense, named, pinsker, randomised, read_off

ROUTES = {**PRECONDITIONED, "cholesky": "cholesky", "lowrank": "lowrank", "planned": "ciq"}


def workload(name, n, device, **options):
    w = WORKLOADS[name]
    x = w.points(n, device)
    return w.sampler(**options).prepare(x), named(w.kernel, x, w.lengthscale, noise=options.get("noise", w.noise))


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", WORKLOADS)
def test_reference_workloads(name, route, device):
    certificate = assert_certified(*workload(name, 210, device, method=ROUTES[route]))
    assert certificate.backend == ("cpp" if device == "cpu" else "triton")
    if route in PRECONDITIONED:
        assert certificate.preconditioner == ROUTES[route].preconditioner
        assert certificate.failure_probability == (1e-6 if "vecchia" in route else 0)


@pytest.mark.parametrize("route", ["cholesky", "lowrank", "nystrom", "vecchia"])
def test_every_backend(route, target):
    backend, device = target
    method = {"nystrom": CIQ("nystrom", 16), "vecchia": CIQ("vecchia", neighbours=8)}.get(route, route)
    prior, covariance = workload("field", 20, device, method=method, backend=backend, noise=0.1)
    assert assert_certified(prior, covariance).backend == backend


@pytest.mark.parametrize("route", [route for route in ROUTES if route != "nystrom+vecchia"])
@pytest.mark.parametrize("name", ["smooth", "field", "wide"])
def test_zero_noise(name, route, device):
    certificate = assert_certified(*workload(name, 60, device, method=ROUTES[route], noise=0.0))
    assert certificate.jitter**0.5 <= certificate.rms_bound


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", KERNELS)
def test_gpytorch_kernels_in_batches_with_noise_per_point(name, method, device):
    kernel = randomised(KERNELS[name](batch_shape=torch.Size([2]))).to(device)
    x, noise = torch.randn(2, 1, 30, 3).double().to(device), (0.01 + torch.rand(30).double()).to(device)
    prior = GPPriorSampler(kernel, noise, method=method).prepare(x)
    root, certificate = read_off(prior)
    # GPyTorch's own distances are good to about 1e-8.
    assert pinsker(root, dense(kernel, x, noise)) <= certificate.tv_bound + 1e-6 <= 0.01


@settings(max_examples=120)
@given(
    kernel=st.sampled_from(["rbf", "matern12", "matern32", "matern52"]),
    route=st.sampled_from(sorted(ROUTES)),
    n=st.integers(1, 70),
    dims=st.integers(1, 6),
    logs=st.tuples(st.floats(-2, 1.5), st.floats(-6, 6), st.floats(-5, 1), st.floats(-3.5, -0.5)),
    uneven=st.booleans(),
    repeats=st.booleans(),
    seed=st.integers(0, 999),
)
def test_random_problems(kernel, route, n, dims, logs, uneven, repeats, seed):
    torch.manual_seed(seed)
    lengthscale, outputscale, relative_noise, tv = (10**value for value in logs)
    x = torch.randn(n, dims, dtype=torch.float64)
    x = x[torch.randint(n, (n,))] if repeats else x
    noise = outputscale * relative_noise * (1 + uneven * 30 * torch.rand(n, dtype=torch.float64))
    sampler = GPPriorSampler(
        kernel, noise, lengthscale=lengthscale, outputscale=outputscale, tv=tv, method=ROUTES[route]
    )
    assert_certified(sampler.prepare(x), named(kernel, x, lengthscale, outputscale, noise), tv=tv)


@pytest.mark.parametrize("fault", ["scaled", "split dropped", "early stop", "low rank cut"])
def test_the_check_fails_on_a_wrong_sampler(fault, monkeypatch):
    method = "lowrank" if fault == "low rank cut" else PRECONDITIONED["nystrom"]
    if fault == "early stop":
        confirm = shifted.ShiftedSystems.solve_and_confirm

        def lenient(self, *rest):
            loose = copy.copy(self)
            loose.targets = [target._replace(tolerance=300 * target.tolerance) for target in self.targets]
            return *confirm(loose, *rest)[:2], [0]

        monkeypatch.setattr(shifted.ShiftedSystems, "solve_and_confirm", lenient)
    prior, covariance = workload("smooth", 150, "cpu", method=method)
    root, certificate = read_off(prior)
    wrong = {
        "scaled": 1.002 * root,
        "split dropped": root[:, :150],
        "low rank cut": root * (torch.arange(root.shape[1]) != 150 + 25),
    }
    assert pinsker(wrong.get(fault, root), covariance) > certificate.tv_bound


def test_a_solver_that_lies_is_caught_by_the_true_residual(monkeypatch):
    solve = shifted.ShiftedSystems.solve
    monkeypatch.setattr(shifted.ShiftedSystems, "solve", lambda *arguments: 1.01 * solve(*arguments))
    assert_certified(*workload("smooth", 100, "cpu", method=PRECONDITIONED["nystrom"]))
    monkeypatch.setattr(shifted, "_REFINEMENTS", 0)
    with pytest.raises(CertificationError, match="stalled"):
        workload("smooth", 100, "cpu", method=PRECONDITIONED["nystrom"])[0].draw()


def test_where_float64_is_slow_the_solver_runs_in_float32(monkeypatch):
    monkeypatch.setattr(profiles, "CPU", profiles.RTX_4090)
    prior, covariance = workload("wide", 200, "cpu", method=CIQ("nystrom", 50, precision="mixed"), tv=1e-5)
    assert prior._routes[0][0]._systems.targets[0].precision.eager
    assert assert_certified(prior, covariance, tv=1e-5).working_dtype == "float32"


def test_skipped_tiles_are_paid_for(device):
    x = torch.linspace(0, 60, 2100, dtype=torch.float64, device=device)[torch.randperm(2100)]
    prior = GPPriorSampler("matern32", 0.05, lengthscale=0.1, method=CIQ("vecchia", neighbours=7)).prepare(x)
    assert prior._routes[0][0]._systems.whitened.covariance.reach < float("inf")
    # y = M z gives M^T g as a gradient, so M M^T g takes two solves instead of 4,200.
    z, g = x.new_zeros(3, 4200).requires_grad_(), torch.randn(3, 2100, dtype=torch.float64, device=device)
    (back,) = torch.autograd.grad(prior.rsample(base_samples=z), z, g)
    expected = g @ named("matern32", x, 0.1, noise=0.05)
    assert (prior.sample(base_samples=back) - expected).norm() < 1e-3 * expected.norm()


def test_the_sharper_rounding_term_for_a_narrow_kernel():
    x = torch.linspace(0, 300, 300, dtype=torch.float64)
    prior = GPPriorSampler("matern12", 3e-9, lengthscale=0.5, method=CIQ("vecchia", neighbours=3)).prepare(x)
    norm = prior._covariance.error_norm(torch.ones_like(x))
    torch.testing.assert_close(x.new_tensor(norm), named("matern12", x, 0.5).sqrt().norm())
    assert prior._covariance.entry_error() * 300 / 3e-9 > 0.03  # which the trace alone could not certify
    assert_certified(prior, named("matern12", x, 0.5, noise=3e-9))


@pytest.mark.parametrize("family", [CIQ, Lanczos])
def test_fixed_iterations_return_their_true_bound(family):
    reached = []
    for iterations in (2, 12, 30):
        prior, covariance = workload("rough", 120, "cpu", method=family("none", iterations=iterations))
        root, certificate = read_off(prior)
        assert certificate.estimated
        assert min(1, pinsker(root, covariance)) <= certificate.tv_bound <= 1
        reached.append(certificate.tv_bound)
    assert reached[0] > reached[1] > reached[2]


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"method": CIQ("none", quadrature_points=2)}, "quadrature_points"),
        ({"method": LowRank(max_rank=5)}, "max_rank"),
        ({"method": "rff"}, "D = "),
        *(({"method": method, "noise": 1e-15, "tv": 0.01}, "noise") for method in METHODS),
        *(({"method": method, "noise": 0.0, "rms": 1e-12}, "rms") for method in METHODS),
    ],
)
def test_a_draw_that_cannot_be_certified_raises(options, remedy):
    with pytest.raises(CertificationError, match=remedy):
        workload("smooth", 200, "cpu", **options)[0].draw()


def test_tiny_noise_is_certified_where_the_matrix_is_well_conditioned():
    assert_certified(*workload("rough", 100, "cpu", noise=1e-15))


def test_blocked_cholesky(device):
    assert_certified(*workload("field", 1100, device, method="cholesky"))


@pytest.mark.parametrize("name", ["rbf-ard", "matern12", "matern32-scaled", "matern52", "rq"])
def test_random_features_have_the_kernels_spectrum(name, device):
    kernel, x = randomised(KERNELS[name]()).to(device), torch.randn(6, 3).double().to(device)
    prior = GPPriorSampler(kernel, 3.0, method=RFF(40_000)).prepare(x)
    z = x.new_zeros(6, prior.base_size).requires_grad_()
    values, certificate = prior.draw(base_samples=z)
    (root,) = torch.autograd.grad(values.diagonal().sum(), z)
    assert (root @ root.T - dense(kernel, x, 3.0)).abs().max() < 0.025
    assert pinsker(root, dense(kernel, x, 3.0)) <= certificate.tv_bound < 0.1
    z = torch.randn_like(z)
    torch.testing.assert_close(prior.sample(base_samples=z), z @ root.T)
    torch.testing.assert_close(prior.sample(base_samples=z[0]), z[0] @ root.T)


def test_plain_rff_takes_its_size_from_the_lemma():
    certificate = GPPriorSampler("rbf", 1.0, tv=0.1, method="rff").prepare(torch.rand(5)).draw().certificate
    assert certificate.rank == pytest.approx(
        bounds.rff_features(5, 1.0, 0.1, certificate.failure_probability), rel=1e-3
    )
    assert certificate.tv_bound <= 0.1


@pytest.mark.parametrize("name", ["periodic", "composite", "subclass"])
def test_rff_refuses_a_kernel_with_no_spectral_density(name):
    with pytest.raises(ValueError, match="spectral density"):
        GPPriorSampler(KERNELS[name](), 0.1, method=RFF(8))(torch.rand(5, 3))
