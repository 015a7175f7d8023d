"""Grids and long series beside parafields, celerite2 and a dense factor, for Matérn 3/2. Set-up is included."""

import math
from functools import partial

import torch

from gpsample_torch import Certificate, GPPriorSampler, Grid

from .measure import best_times, header, in_fresh_process, row, warm_up
from .workloads import Workload, dense_factor

STEPS, MEMORY, NOISE = 1_000_000, 20.0, 1e-3
OWN = "ours, s", "peer, s", "times as fast", "certificate"


def grid(*arguments: object) -> Grid:
    return Grid(*arguments, dtype=torch.float64)


def draw(x: Grid | torch.Tensor, lengthscale: float, noise: float = 0.0) -> Certificate:
    return GPPriorSampler("matern32", noise, lengthscale=lengthscale).prepare(x).draw().certificate


def with_parafields() -> None:
    import parafields

    options = {"covariance": "matern32", "corrLength": 0.1, "embedding_factor": 4, "seed": 0}
    parafields.generate_field(cells=(1000, 1000), **options).evaluate()


def with_celerite(times: torch.Tensor, is_sorted: bool) -> None:
    import celerite2

    times = times if is_sorted else times.sort().values
    process = celerite2.GaussianProcess(celerite2.terms.Matern32Term(sigma=1.0, rho=MEMORY))
    process.compute(times.numpy(), diag=NOISE)
    process.sample()


def fields() -> None:
    header("1,000 x 1,000, beside parafields at 0.1", *OWN)
    nodes = grid((1000, 1000))
    cases = {
        "lengthscale 0.1": partial(draw, nodes, 0.1),
        "lengthscale 1": partial(draw, nodes, 1.0),
        "lengthscale 0.1, given as points": partial(draw, nodes.points, 0.1),
    }
    peer, *own = best_times(with_parafields, *cases.values())
    for (name, work), seconds in zip(cases.items(), own, strict=True):
        row(name, seconds, peer, peer / seconds, work())


def series() -> None:
    header("1,000,000 times, beside celerite2", *OWN)
    generator = torch.Generator().manual_seed(0)
    shuffled = STEPS * torch.rand(STEPS, dtype=torch.float64, generator=generator)
    gaps = torch.empty_like(shuffled).log_normal_(0, 2, generator=generator)
    cases = {
        "a Grid": grid(STEPS, (0, STEPS - 1)),
        "irregular, sorted": shuffled.sort().values,
        "irregular, in any order": shuffled,
        "with gaps and bursts": gaps.cumsum(0) / gaps.mean(),
    }
    for name, x in cases.items():
        times = x.points[:, 0] if isinstance(x, Grid) else x
        own, peer = best_times(
            partial(draw, x, MEMORY, NOISE), partial(with_celerite, times, x is not shuffled), rounds=6
        )
        row(name, own, peer, peer / own, draw(x, MEMORY, NOISE))


def many_draws() -> None:
    header("128 draws on 128 x 128, beside a ready dense factor", *OWN)
    nodes = grid((128, 128))
    factor = dense_factor(Workload("matern32", 2, 0.1, 1e-9), nodes.points)
    z = torch.randn(128, len(factor), dtype=torch.float64)
    for lengthscale in (0.1, 1.0):
        prior = GPPriorSampler("matern32", lengthscale=lengthscale).prepare(nodes, draws=128)
        own, peer = best_times(partial(prior.sample, (128,)), lambda: z @ factor.T)
        row(f"lengthscale {lengthscale:g}", own, peer, peer / own, prior.draw().certificate)


def cube() -> None:
    header("256 x 256 x 256", "seconds", "GB added", "certificate")
    for lengthscale in (0.1, 1.0):
        seconds, size, certificate = in_fresh_process(draw, grid((256, 256, 256)), lengthscale)
        row(f"lengthscale {lengthscale:g}", seconds, size / 1e9, certificate)


@torch.no_grad()
def any_order(n: int = 16384) -> None:
    header(f"a matvec at n = {n:,}", "nu = 0.8, s", "nu = 1.5, s", "ratio")
    for dims in (1, 2, 10):
        x, v = Workload("", dims, 0, 0).points(n), torch.randn(1, 1, n, dtype=torch.float64)
        samplers = [GPPriorSampler("matern", nu=nu, lengthscale=0.1 * math.sqrt(dims)) for nu in (0.8, 1.5)]
        own, peer = best_times(*(partial(s._specify(x, 1)[0].problem.covariance.matvec, v) for s in samplers))
        row(f"d = {dims}", own, peer, own / peer)


if __name__ == "__main__":
    warm_up()
    for table in (fields, series, many_draws, cube, any_order):
        table()
