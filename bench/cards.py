"""One draw under each card's profile, run on the CPU: its plan, memory and products. Nothing here is a timing."""

import argparse
import re
from typing import NamedTuple

import torch

from gpsample_torch.backends.triton_kernels.operators import BACKEND as TRITON
from gpsample_torch.covariance.fused import FusedCovariance
from gpsample_torch.covariance.terms import named_terms
from gpsample_torch.preconditioners.update import LowRankUpdate
from gpsample_torch.runtime.device import DeviceProfile
from gpsample_torch.runtime.ranks import ALONE

from .measure import header, row
from .simulation import CARDS, Launches, as_card, count_products, peak_memory
from .workloads import WORKLOADS


class Run(NamedTuple):
    route: str
    planned_bytes: float
    peak_bytes: int
    products: int
    """With those of the set-up."""


def run(name: str, n: int, **options: object) -> Run:
    sampler, x = WORKLOADS[name].sampler(**options), WORKLOADS[name].points(n)

    def draw() -> str:
        prior = sampler.prepare(x)
        prior.draw()
        return prior.explain()

    peak, (products, plan) = peak_memory(lambda: count_products(draw))
    route, size, unit = re.findall(r"(.*): .* nominal s, ([\d.,]+) (.)B", plan)[0]
    return Run(route, float(size.replace(",", "")) * {"M": 1e6, "G": 1e9}[unit], peak, products)


@torch.no_grad()
def longest_launch(name: str, card: DeviceProfile, n: int) -> tuple[float, str]:
    """Its estimated seconds and its name, over every pass whose launches grow faster than n.

    The tensors have shapes but no values, so the factor takes the highest rank that any plan could.
    """
    workload, rank = WORKLOADS[name], min(3072, int(card.memory / 2 / 8 / n))
    meta = {"dtype": torch.float64, "device": "meta"}
    with as_card(card):
        terms = named_terms(workload.kernel, torch.empty(n, workload.dim, **meta), *torch.empty(2, **meta))
        covariance, factor = FusedCovariance(terms, (), TRITON, ALONE), torch.empty(rank, n, **meta)
        pivots, triangle = torch.empty(256, dtype=torch.int64, device="meta"), torch.empty(256, rank, **meta)
        with Launches(card) as launches:
            for columns, single in ((1, True), (1, False), (16, False)):
                covariance.matvec(factor[None, :columns], single)
            covariance.gradients(factor[None, :16], factor[None, :16])
            covariance.extend_factor(pivots, triangle, factor, slice(0, n))
            LowRankUpdate(factor, 1.0, covariance, ALONE).solve(factor[:16])
    return launches.longest


def table(names: list[str], cards: list[str], n: int) -> None:
    header(
        "workload",
        "card",
        "route",
        "planned MB",
        "peak MB",
        "ratio",
        "products",
        "on the CPU",
        "longest launch at 1e6, s",
    )
    for name in names:
        on_cpu = run(name, n).products
        for card in cards:
            with as_card(CARDS[card]):
                route, planned, peak, products = run(name, n)
            longest, _ = longest_launch(name, CARDS[card], 10**6)
            row(name, card, route, planned / 1e6, peak / 1e6, peak / planned, products, on_cpu, longest)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=20_000)
    parser.add_argument("--workloads", nargs="+", default=list(WORKLOADS), choices=WORKLOADS)
    parser.add_argument("--cards", nargs="+", default=list(CARDS), choices=CARDS)
    options = parser.parse_args()
    table(options.workloads, options.cards, options.n)
