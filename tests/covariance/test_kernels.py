import gpytorch
import pytest
import torch

from gpsample_torch import GPPriorSampler, ops
from gpsample_torch.methods import CIQ

from ..reference import GENERIC_KERNELS, KERNELS, assert_certified, dense, randomised


@pytest.mark.parametrize("name", KERNELS)
def test_kernel_matvec_matches_gpytorch(name, target):
    backend, device = target
    kernel = randomised(KERNELS[name](batch_shape=torch.Size([2]))).to(device)
    x, v = torch.randn(23, 3, device=device), torch.randn(3, 1, 23, 2, device=device)
    backend = "auto" if name in GENERIC_KERNELS else backend
    expected = dense(kernel, x) @ v.double()
    torch.testing.assert_close(
        ops.kernel_matvec(kernel, x.double(), v.double(), backend=backend), expected, atol=1e-6, rtol=0
    )
    torch.testing.assert_close(ops.kernel_matvec(kernel, x, v, backend=backend), expected.float(), atol=1e-4, rtol=1e-5)


def test_a_generic_kernel_sees_only_small_tiles():
    class Watched(gpytorch.kernels.RBFKernel):
        def forward(self, x1, x2, diag=False, **options):
            assert diag or x1.shape[-2] * x2.shape[-2] <= 2**17
            return super().forward(x1, x2, diag=diag, **options)

    x, z = torch.rand(900, 2, dtype=torch.float64), torch.randn(1800)
    fused, generic = (
        GPPriorSampler(k(), 0.1, method=CIQ("nystrom", 9))(x, base_samples=z)
        for k in (gpytorch.kernels.RBFKernel, Watched)
    )
    torch.testing.assert_close(generic, fused, atol=1e-4, rtol=0)


def test_a_kernel_that_initialises_itself_is_the_one_drawn_from():
    kernel, x = gpytorch.kernels.RFFKernel(8), torch.rand(20, 2, dtype=torch.float64)
    assert_certified(GPPriorSampler(kernel, 0.1, method="ciq").prepare(x), dense(kernel, x, 0.1))
