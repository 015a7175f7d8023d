"""The five reference workloads: points N(0, I/d), outputscale 1, float64."""

from typing import Any, NamedTuple

import gpytorch
import torch

from gpsample_torch import GPPriorSampler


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
