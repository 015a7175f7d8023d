"""The five reference workloads: points N(0, I/d), outputscale 1, float64."""

from typing import Any, NamedTuple

import gpytorch
import torch

from gpsample_torch import Certificate, GPPriorSampler


class Workload(NamedTuple):
    kernel: str
    dim: int
    lengthscale: float
    noise: float

    def points(self, n: int, device: str = "cpu") -> torch.Tensor:
        x = torch.randn(n, self.dim, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        return (x / self.dim**0.5).to(device)

    def sampler(self, **options: Any) -> GPPriorSampler:
        return GPPriorSampler(self.kernel, **{"noise": self.noise, "lengthscale": self.lengthscale, **options})

    def gpytorch_kernel(self) -> gpytorch.kernels.Kernel:
        nu = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5}.get(self.kernel)
        kernel = (gpytorch.kernels.MaternKernel(nu) if nu else gpytorch.kernels.RBFKernel()).double()
        kernel.lengthscale = torch.tensor(self.lengthscale, dtype=torch.float64)
        return kernel.requires_grad_(False)


WORKLOADS = {
    "smooth": Workload("rbf", 2, 1.0, 1e-3),
    "short": Workload("rbf", 2, 0.1, 1e-3),
    "field": Workload("matern32", 2, 0.1, 1e-3),
    "rough": Workload("matern12", 10, 0.5, 1e-2),
    "wide": Workload("rbf", 10, 1.0, 1e-2),
}


def kernel_rows(workload: Workload, rows: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
    """Plain torch, with direct differences."""
    r = torch.cdist(rows, x, compute_mode="donot_use_mm_for_euclid_dist").div_(workload.lengthscale)
    if workload.kernel == "rbf":
        return r.square_().mul_(-0.5).exp_()
    if workload.kernel == "matern12":
        return r.neg_().exp_()
    if workload.kernel == "matern52":
        return (1 + r.mul_(5**0.5)).addcmul_(r, r, value=1 / 3).mul_(r.neg_().exp_())
    return (1 + r.mul_(3**0.5)).mul_(r.neg_().exp_())


def dense_factor(workload: Workload, x: torch.Tensor) -> torch.Tensor:
    """The peer: K in blocks of rows, then torch's Cholesky, in place."""
    matrix = x.new_empty(len(x), len(x))
    for rows, target in zip(x.split(64), matrix.split(64), strict=True):
        target.copy_(kernel_rows(workload, rows, x))
    matrix.diagonal().add_(workload.noise)
    return torch.linalg.cholesky(matrix.T, out=matrix.T)


def dense_draw(name: str, n: int, device: str = "cpu") -> None:
    x = WORKLOADS[name].points(n, device)
    dense_factor(WORKLOADS[name], x) @ torch.randn_like(x[:, 0])


def certified_draw(name: str, n: int, method: Any = "auto", draws: int = 1) -> Certificate:
    workload = WORKLOADS[name]
    return workload.sampler(method=method).prepare(workload.points(n), draws=draws).draw((draws,)).certificate
