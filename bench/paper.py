"""Reproduces the figures of Stephenson, Allison and Pyzer-Knapp (arXiv 2211.08036).

RBF kernel, d = 2, noise 1e-3, and the Cramér-von Mises test at level 0.1. Each finished point is saved,
so a stopped run carries on where it was.
"""

import argparse
import functools
import json
import math
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from gpsample_torch import bounds, validation
from gpsample_torch.methods import CIQ, RFF

from .measure import header, row
from .workloads import Workload, dense_factor, kernel_rows

LENGTHSCALES, LEVEL, NOISE, TV = (0.1, 1.0, 2.0), 0.1, 1e-3, 0.01
SETTINGS = {"quick": ([256, 512, 1024], 200), "full": ([256, 512, 1024, 2048, 4096], 1000)}
PRECONDITIONERS = {"CIQ": {"preconditioner": "none"}, "PCIQ": {"preconditioner": "nystrom", "rank": "sqrt"}}
# Each family's fidelities, and the paper's scale for them.
LADDERS = {
    "RFF": ([4**k for k in range(2, 11)], "D / (n² log n)", lambda n: n * n * math.log(n)),
    "CIQ": ([2**k for k in range(13)], "J / (√n log n)", lambda n: n**0.5 * math.log(n)),
    "PCIQ": ([2**k for k in range(13)], "J / (n^(3/8) log n)", lambda n: n**0.375 * math.log(n)),
}


class Store:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.results = json.loads(path.read_text()) if path.exists() else {}

    def get(self, compute: Callable[..., Any], *arguments: Any) -> Any:
        key = f"{compute.__name__}{arguments}"
        if key not in self.results:
            torch.manual_seed(zlib.crc32(key.encode()))
            self.results[key] = compute(*arguments)
            self.path.with_suffix(".tmp").write_text(json.dumps(self.results))
            self.path.with_suffix(".tmp").replace(self.path)
        return self.results[key]


def workload_at(lengthscale: float) -> Workload:
    return Workload("rbf", 2, lengthscale, NOISE)


@functools.lru_cache(maxsize=1)
def exact_factor(lengthscale: float, n: int) -> torch.Tensor:
    return dense_factor(workload_at(lengthscale), workload_at(lengthscale).points(n))


def rejection(family: str, fidelity: int, lengthscale: float, n: int, repeats: int) -> float:
    workload, x = workload_at(lengthscale), workload_at(lengthscale).points(n)
    if family == "RFF":  # new frequencies for every repeat
        values = torch.stack([workload.sampler(method=RFF(fidelity, seed))(x) for seed in range(repeats)])
    else:
        method = CIQ(**PRECONDITIONERS[family], iterations=fidelity) if family in PRECONDITIONERS else "cholesky"
        values = workload.sampler(method=method)(x, (repeats,))
    whitened = torch.linalg.solve_triangular(exact_factor(lengthscale, n), values.T, upper=False).T
    return validation.rejection_rate(whitened, LEVEL).rate


def iteration_counts(lengthscale: float, n: int) -> list[int]:
    """A priori and as certified, with no preconditioner and with Nyström."""
    workload, x = workload_at(lengthscale), workload_at(lengthscale).points(n)
    eigenvalue = max(0.0, torch.linalg.eigvalsh(kernel_rows(workload, x, x))[-1 - math.isqrt(n)].item())
    plain, nystrom = (
        workload.sampler(method=CIQ(**options, precision="float64")).prepare(x).draw().certificate.matvecs - 1
        for options in PRECONDITIONERS.values()
    )
    return [bounds.ciq_iterations(n, NOISE, TV), plain, bounds.nystrom_iterations(n, NOISE, TV, eigenvalue), nystrom]


def conditioning(lengthscale: float, n: int) -> list[float]:
    """The condition number of C, and of C under the library's rank-sqrt(n) Nyström factor."""
    workload, x = workload_at(lengthscale), workload_at(lengthscale).points(n)
    prior = workload.sampler(method=CIQ(**PRECONDITIONERS["PCIQ"])).prepare(x)
    identity = torch.eye(n, dtype=x.dtype)
    matrices = kernel_rows(workload, x, x) + NOISE * identity, prior._routes[0][0]._systems.whitened.times(identity)
    return [(values[-1] / values[0]).item() for values in map(torch.linalg.eigvalsh, matrices)]


def curve(store: Store, family: str, lengthscale: float, n: int, repeats: int, margin: float) -> dict[int, float]:
    """Climbs the ladder until two rungs in a row are rejected no more often than chance allows."""
    rates: dict[int, float] = {}
    for fidelity in LADDERS[family][0]:
        rates[fidelity] = store.get(rejection, family, fidelity, lengthscale, n, repeats)
        if len(rates) > 1 and max(list(rates.values())[-2:]) <= LEVEL + margin:
            break
    return rates


def rejection_figure(store: Store, sizes: list[int], repeats: int) -> Figure:
    figure, margin = Figure(figsize=(11, 8), layout="constrained"), 1.96 * math.sqrt(LEVEL * (1 - LEVEL) / repeats)
    header(
        "lengthscale",
        "n",
        *(f"{family} passes from" for family in LADDERS),
        "J a priori",
        "certified",
        "Nyström J a priori",
        "certified",
    )
    for line, lengthscale in zip(figure.subplots(3, 3, sharex="col", sharey=True), LENGTHSCALES, strict=True):
        exact = []
        for n in sizes:
            exact.append(store.get(rejection, "Cholesky", 0, lengthscale, n, repeats))
            passes = []
            for axes, (family, (_, _, scale)) in zip(line, LADDERS.items(), strict=True):
                rates = curve(store, family, lengthscale, n, repeats, margin)
                axes.loglog([fidelity / scale(n) for fidelity in rates], list(rates.values()), ".-", label=f"n = {n}")
                passes.append(list(rates)[-2] if max(list(rates.values())[-2:]) <= LEVEL + margin else "never")
            row(lengthscale, n, *passes, *store.get(iteration_counts, lengthscale, n))
        for axes, (family, (_, label, _)) in zip(line, LADDERS.items(), strict=True):
            axes.axhspan(min(exact), max(exact), color="0.8", label="Cholesky")
            axes.axhline(LEVEL, color="blue", linestyle="--", linewidth=0.8, label="level")
            for edge, name in ((LEVEL - margin, "95% interval"), (LEVEL + margin, None)):
                axes.axhline(edge, color="green", linestyle=":", label=name)
            axes.axvline(1, color="black", linestyle="--", linewidth=0.8)
            axes.set(title=f"{family}, lengthscale {lengthscale:g}", xlabel=label, ylabel="rejection rate")
            axes.label_outer()
    figure.axes[0].legend(fontsize=8)
    return figure


def preconditioner_figure(store: Store, sizes: list[int]) -> Figure:
    figure, lengthscales = Figure(figsize=(7, 4), layout="constrained"), [10 ** (k / 4) for k in range(-10, 5)]
    axes = figure.subplots()
    for n in sizes:
        plain, preconditioned = zip(*(store.get(conditioning, scale, n) for scale in lengthscales), strict=True)
        (line,) = axes.loglog(lengthscales, preconditioned, ".-", label=f"n = {n}")
        axes.loglog(lengthscales, plain, ":", color=line.get_color())
    for mark, style in ((0.1, "--"), (1, "-.")):
        axes.axvline(mark, color="black", linestyle=style, linewidth=0.8)
    axes.set(xlabel="lengthscale", ylabel="condition number", title="With rank-√n Nyström (solid) and without (dotted)")
    axes.legend()
    return figure


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("setting", nargs="?", choices=SETTINGS, default="quick")
    parser.add_argument("--sizes", type=int, nargs="+")
    parser.add_argument("--repeats", type=int)
    parser.add_argument("--out", type=Path, default=Path("out/paper"))
    options = parser.parse_args(argv)
    sizes, repeats = options.sizes or SETTINGS[options.setting][0], options.repeats or SETTINGS[options.setting][1]
    options.out.mkdir(parents=True, exist_ok=True)
    store = Store(options.out / "results.json")
    rejection_figure(store, sizes, repeats).savefig(options.out / "rejection.png", dpi=90)
    preconditioner_figure(store, sizes).savefig(options.out / "preconditioner.png", dpi=90)
    print(f"\nsaved rejection.png and preconditioner.png in {options.out}")


if __name__ == "__main__":
    main()
