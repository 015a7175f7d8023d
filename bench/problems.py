"""Problems in 4 to 40 dimensions, as Bayesian optimisation and synthetic regression data pose them."""

import math
import random
from typing import Any, NamedTuple

import torch

from gpsample_torch import GPPriorSampler

_KERNELS = ("rbf", "matern12", "matern32", "matern52")
_LAYOUTS = ("uniform", "gaussian", "clustered")
_CLUSTERS, _CLUSTER_WIDTHS = 20, (0.05, 0.5)  # of the spread of their centres


class Case(NamedTuple):
    kernel: str
    dim: int
    lengthscale: float
    noise: float
    layout: str = "cube"
    """The unit cube, or one of the layouts, scaled so that the median distance between points is one."""
    seed: int = 0

    def points(self, n: int) -> torch.Tensor:
        options: dict[str, Any] = {"dtype": torch.float64, "generator": torch.Generator().manual_seed(self.seed)}
        x = (torch.rand if self.layout in ("cube", "uniform") else torch.randn)(n, self.dim, **options)
        if self.layout == "clustered":
            low, high = _CLUSTER_WIDTHS
            widths = low * (high / low) ** torch.rand(_CLUSTERS, 1, **options)
            labels = torch.randint(_CLUSTERS, (n,), generator=options["generator"])
            x = torch.randn(_CLUSTERS, self.dim, **options)[labels] + widths[labels] * x
        return x if self.layout == "cube" else x / torch.pdist(x[:1000]).median()

    def sampler(self, **options: Any) -> GPPriorSampler:
        return GPPriorSampler(self.kernel, self.noise, lengthscale=self.lengthscale, **options)


def random_cases(seed: int, count: int = 40) -> list[Case]:
    """Dimension, lengthscale and noise are log-uniform. Two in five have no noise."""
    source = random.Random(seed)

    def between(low: float, high: float) -> float:
        return math.exp(source.uniform(math.log(low), math.log(high)))

    return [
        Case(
            _KERNELS[index % len(_KERNELS)], round(between(4, 40)), between(0.1, 2),
            between(1e-6, 0.1) * (source.random() > 0.4), source.choice(_LAYOUTS), source.randrange(2**31),
        )
        for index in range(count)
    ]  # fmt: skip


HARD_CASES = [
    Case("matern52", 6, 0.3, 0),
    Case("matern52", 6, 0.3, 1e-4),
    Case("matern52", 4, 0.5, 0),
    Case("matern12", 6, 0.5, 0),
    Case("rbf", 6, 0.4, 0),
    Case("rbf", 5, 0.5, 1e-4),
    Case("matern52", 20, 1, 0),
    Case("matern32", 8, 1, 1e-4),
    Case("matern52", 10, 2, 1e-6),
]
LARGE_CASE, LARGE_SIZE = Case("matern52", 35, 1.5, 1e-4), 49_000
