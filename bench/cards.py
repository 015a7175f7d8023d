"""One draw under each card's profile, run on the CPU: its plan, memory and products. Nothing here is a timing."""

import argparse
import re
from typing import NamedTuple

from .measure import header, row
from .simulation import CARDS, as_card, count_products, peak_memory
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


def table(names: list[str], cards: list[str], n: int) -> None:
    header("workload", "card", "route", "planned MB", "peak MB", "ratio", "products", "on the CPU")
    for name in names:
        on_cpu = run(name, n).products
        for card in cards:
            with as_card(CARDS[card]):
                route, planned, peak, products = run(name, n)
            row(name, card, route, planned / 1e6, peak / 1e6, peak / planned, products, on_cpu)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=20_000)
    parser.add_argument("--workloads", nargs="+", default=list(WORKLOADS), choices=WORKLOADS)
    parser.add_argument("--cards", nargs="+", default=list(CARDS), choices=CARDS)
    options = parser.parse_args()
    table(options.workloads, options.cards, options.n)
