"""A Triton kernel is compared with the torch back end before it is trusted."""

import math

import pytest
import torch

from gpsample_torch import GPPriorSampler
from gpsample_torch.backends import description as kinds
from gpsample_torch.backends.triton_kernels import first_use, launch
from gpsample_torch.backends.triton_kernels.operators import BACKEND, LAUNCHERS
from gpsample_torch.cli import main
from gpsample_torch.methods import CIQ, RFF

from ..conftest import DEVICES
from ..split import cut_finely

DEVICE = DEVICES[-1]


@pytest.fixture(autouse=True)
def _nothing_trusted(monkeypatch):
    for launcher in LAUNCHERS.values():
        monkeypatch.setattr(launcher, "trusted", set())


def spoil(monkeypatch, name, factor):
    """The kernel's first output comes out wrong by this factor."""
    run = launch.run

    def spoiled(kernel, programs, first, *arguments, **constants):
        run(kernel, programs, first, *arguments, **constants)
        if kernel.fn.__name__ == name:
            first.mul_(factor)

    monkeypatch.setattr(launch, "run", spoiled)


@pytest.mark.parametrize(
    ("kernel", "factor", "method", "draws"),
    [
        ("block_kernel", 1 + 1e-8, "cholesky", 1),
        ("block_kernel", math.nan, "auto", 1),
        ("block_kernel", 1.001, "lowrank", 1),
        ("few_vectors_kernel", 1 + 1e-8, CIQ("none"), 1),
        ("many_vectors_kernel", 1 + 1e-8, CIQ("none"), 5),
        ("update_kernel", 1.001, CIQ("none"), 1),
        ("cosine_kernel", 1 + 1e-6, RFF(8), 1),
        ("window_kernel", 1 + 1e-6, "split", 1),
        ("near_kernel", 1 + 1e-6, "split", 1),
        ("gradient_kernel", 1.001, "cholesky", 1),
    ],
)
def test_a_wrong_kernel_fails_every_draw(kernel, factor, method, draws, monkeypatch):
    spoil(monkeypatch, kernel, factor)
    cut_finely(monkeypatch, 3, insist=True)
    x = torch.rand(12, 2, dtype=torch.float64, device=DEVICE, requires_grad=True)
    sampler = GPPriorSampler("matern32", 0.1, lengthscale=0.3, method=method, backend="triton")
    for _ in range(2):
        with pytest.raises(RuntimeError, match="where the torch back end gives"):
            sampler(x, (draws,)).square().sum().backward()


def test_a_wrong_kernel_fails_the_check_command(monkeypatch, capsys):
    spoil(monkeypatch, "many_vectors_kernel", 1.001)
    assert main(["check", "--backend", "triton", "--device", DEVICE]) == 1
    report = capsys.readouterr().out
    assert "FAILED products in float64: KernelMismatchError" in report
    assert "ok     Cholesky" in report


def test_each_variant_is_compared_once_and_zeros_prove_nothing(monkeypatch):
    compared, judge = [], first_use._shows_agreement
    monkeypatch.setattr(first_use, "_shows_agreement", lambda *a: compared.append(a) or judge(*a))
    z, table = torch.rand(1, 9, 2, dtype=torch.float64, device=DEVICE), [kinds.RBF, 0, 2, 0, 1]
    ones, counts = z.new_ones(1, 1, 9), []
    for features, vectors in ((z, 0 * ones), (z, ones), (z, ones), (z.float(), ones), (z.float(), ones)):
        BACKEND.matvec(features, z.new_ones(1, 1), table, vectors, math.inf, 0, 1)
        counts.append(len(compared))
    assert counts == [1, 2, 2, 3, 3]


@pytest.mark.filterwarnings("ignore:.* encountered in")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("kind", "spread", "params", "size"),
    [
        (kinds.RQ, 1e-3, [1.0, 1e6], 1.0),
        (kinds.RBF, 8.0, [1.0], 1.0),
        (kinds.RBF, 1.0, [1e45], 1.0),
        (kinds.RBF, 1.0, [1e-42], 1.0),
        (kinds.RBF, 1.0, [1.0], 1e-44),
        (kinds.RBF, 1.0, [1.0], 1e45),
        (kinds.MATERN32, 1e25, [1.0], 1.0),
        (kinds.LINEAR, 1e4, [1.0], 1.0),
    ],
)
def test_rounding_and_overflow_are_no_mismatch(kind, spread, params, size, dtype):
    z = spread * torch.randn(1, 12, 3, dtype=torch.float64, device=DEVICE)
    z[0, 1] = torch.linalg.cross(z[0, 0], z[0, 2]) / spread  # so that a linear entry cancels
    kernel, z = (z.new_tensor([params]), [kind, 0, 3, 0, 1]), z.to(dtype)
    assert BACKEND.block(z[:, :1], z[:, 1:2], *kernel).shape == (1, 1, 1)
    vectors = size * torch.randn(1, 5, 12, dtype=torch.float64, device=DEVICE)
    assert BACKEND.matvec(z, *kernel, vectors, math.inf, 0, 1).shape == vectors.shape


def test_bad_input_is_not_blamed_on_the_kernel():
    with pytest.raises(ValueError, match="x must be finite"):
        GPPriorSampler("rbf", 0.1, backend="triton")(torch.tensor([0.0, math.nan], device=DEVICE))
