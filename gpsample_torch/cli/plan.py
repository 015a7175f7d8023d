"""Print the a priori bounds for a problem, beside what the library would do."""

import argparse
import dataclasses
import math

import torch

from .. import bounds
from ..certificate.record import FAILURE_PROBABILITY
from ..planning.planner import make_plan
from ..planning.probes import Probes, memory_allowance
from ..runtime.host_memory import readable
from .arguments import device_of, fill_in_defaults, generator_of, sampler_of
from .places import given_observed, locations_of, observed_of, points_of


def _a_priori(options: argparse.Namespace, n: int, dim: int, eigenvalue: float) -> list[str]:
    if options.noise == 0 or options.outputscale == 0:
        return ["A priori bounds: none, since they need a positive noise and outputscale."]
    problem, scale = (n, options.noise, options.tv), {"outputscale": options.outputscale}
    regime = bounds.nystrom_regime(n, dim)
    return [
        f"A priori bounds for tv = {options.tv:g} (KL <= {bounds.kl_from_tv(options.tv):g} suffices; "
        f"{bounds.indistinguishability_from_tv(options.tv):g}-indistinguishable):",
        f"  RFF      D = {bounds.rff_features(*problem, FAILURE_PROBABILITY, **scale):.3g} features",
        f"  CIQ      Q = {bounds.ciq_quadrature_points(*problem, **scale)} quadrature points, "
        f"J = {bounds.ciq_iterations(*problem, **scale):,} iterations",
        f"  Nystrom  J = {bounds.nystrom_iterations(*problem, eigenvalue, **scale):,} iterations "
        f"at rank {math.isqrt(n)}, with the next eigenvalue estimated at {eigenvalue:.2g}",
        f"           a smooth kernel, decay constant 1: regime {regime.number}, J = O({regime.growth})",
    ]


@torch.no_grad()
def run(options: argparse.Namespace) -> int:
    fill_in_defaults(options)
    device = device_of(options.device)
    points = points_of(options, generator_of(options.seed or 0))
    x, (n, dim) = locations_of(options, points, device), points.values.shape
    sampler, observed = sampler_of(options, dim, device), observed_of(options, points)
    title = f"n = {n:,}, d = {dim}, {options.kernel} kernel, noise {options.noise:g}, on {device}"
    if observed:
        posterior = given_observed(sampler, observed.values, vars(options), device)
        print(
            f"{title}, given {len(observed.values):,} observations. Its plan needs the set-up, which runs now.",
            flush=True,
        )
        print(posterior.prepare(x, draws=options.draws).explain())
        return 0
    specification, inspection = sampler._specify(x, options.draws)
    inspection.run_checks()
    problem = specification.problem
    some = torch.linspace(0, n - 1, min(n, max(1024, min(4096, 2 * math.isqrt(n)))), device=device).long()
    eigenvalues = torch.linalg.eigvalsh(problem.covariance.block(some, some)[0]).flip(0) * n / len(some)
    eigenvalue = max(0.0, eigenvalues[min(math.isqrt(n), len(some) - 1)].item())
    print(title, *_a_priori(options, n, dim, eigenvalue), sep="\n")
    print(f"Storing K would take {readable(8 * n * n)} of memory.")
    plan = make_plan(specification.selection, Probes(problem, memory_allowance(problem)))
    print(f'With method="{options.method}":', plan.describe(plan.candidates[0]))
    if problem.may_give_up_tv and problem.has_tiny_noise:
        as_jitter = dataclasses.replace(problem, noise_as_jitter=True)
        plan = make_plan(specification.selection, Probes(as_jitter, memory_allowance(problem)))
        print("Or, if so small a noise has to be taken as a jitter:", plan.describe(plan.candidates[0]))
    return 0
