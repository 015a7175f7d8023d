"""The split route's error terms. Each is held to its formula in docs/guarantee.md.

Each but the rounding is also made large alone, so that the certificate would be false without it.
"""

import math

import pytest
import torch
from gpytorch import kernels

from gpsample_torch import GPPriorSampler
from gpsample_torch.linalg.mixture import LEFT_OUT
from gpsample_torch.methods.split import budget, levels, part

from ..exact import exact, rounded
from ..reference import coupling_distance, pinsker
from ..split import choose_bands, cut_finely, root_rows, square_root
from .test_terms import U, line, summation

N = 12
TIGHT = budget.Allowances(
    spectral_error=1e-11, entry_error=1e-12, constant=1e-13, images=1e-13, aliasing=1e-13, interpolation=1e-10,
    dropped=1e-13, distant=1e-13, root=1e-9,
)  # fmt: skip


def kernel_of(name, lengthscale=0.3):
    kernel = {"rbf": kernels.RBFKernel(), "rq": kernels.RQKernel(), "matern": kernels.MaternKernel(2.5)}[name]
    return kernel.double().initialize(lengthscale=lengthscale).requires_grad_(False)


def ledger_of(prior):
    return prior._routes[0].route.ledgers[0]


@pytest.mark.parametrize("noise", [0.5, 0.0])
@pytest.mark.parametrize(("name", "has_near"), [("matern", True), ("rq", False), ("any order", False)])
def test_each_term_has_its_formula(name, has_near, noise, monkeypatch):
    cut_finely(monkeypatch, (0.1 if noise else 1e6) * has_near, insist=True)
    choose_bands(monkeypatch, True)
    x = torch.cat([line(N - 1), line(1) + 1e-9])
    options = {"kernel": "matern", "nu": 2.2} if name == "any order" else {"kernel": kernel_of(name)}
    prior = GPPriorSampler(noise=noise, method="split", **options).prepare(x)
    (only,), variance, precision = prior._routes[0].route._parts, 1 + noise, N / noise if noise else 0
    plan, jitter = only.plan, prior.draw().certificate.jitter
    mixture, design = plan.mixture, part.design_of(plan).levels
    far, longest, (extent,) = levels.far_errors(design, plan.box.extents), mixture.part(0, plan.first), plan.box.extents
    on_lattices = mixture.part(plan.first, plan.cut)
    moved = 4 * U * ((1 + len(design)) * extent * (on_lattices.weights / (2 * on_lattices.scales)).sum() ** 0.5 + 1)

    def trace(error):
        return error * precision, error / variance, 0, 0

    def entries(error, crowd=N):
        return error * precision * (crowd / N) ** 0.5, error * crowd**0.5 / variance, 0, 0

    def values(error):
        return 0, 0, error * (precision / math.pi) ** 0.5, error / variance**0.5

    def root(error):
        norm = error * (N / only.near.lowest) ** 0.5
        return norm * (2 + norm), 0, 0, error * ((noise + jitter) / variance) ** 0.5

    expected = {
        "mixture spectrum": (mixture.spectral_error * N**0.5, 0, 0, mixture.spectral_error / 2),
        "leading features": values(mixture.change_over(U * extent) if name == "any order" else 0),
        "mixture entries": entries(mixture.entry_error + LEFT_OUT),
        "longest scales": trace((2 * longest.weights * (extent**2 / (4 * longest.scales)).clip(max=1)).sum()),
        "shortest scales": trace(0 if has_near else mixture.weights[plan.cut :].sum()),
        "periodic images": entries(far.images),
        "dropped frequencies": trace(far.frequencies),
        "aliasing": trace(far.aliasing),
        "interpolation": values(far.interpolation),
        "far rounding": values(far.rounding + moved),
    }
    if has_near:
        own, polynomial = only.near._truncation, only.near._root
        steps = sum((k + 1) ** 2 * abs(c) for k, c in enumerate(polynomial.coefficients))
        expected |= {
            "profile": entries(own.profile_error, own.crowd),
            "reach": entries(own.reach_error, own.crowd),
            "distant pairs": entries(own.distant_error),
            "jitter": (0, jitter, 0, 0),
            "near root": root(polynomial.error),
            "near rounding": root(2 * summation(own.crowd + 8) * only.near.highest * polynomial.slope * steps),
        }
    terms = {term.name: term[1:] for term in ledger_of(prior).terms}
    assert terms.keys() == expected.keys() | {"moved points", "output"}
    for key, formula in expected.items():
        assert terms[key] == pytest.approx(formula, rel=1e-3, abs=0), key


# The terms, the kernel, what it may have a near part of, whether by FFT, and the allowances that are loosened.
ALONE = [
    (["mixture spectrum"], kernel_of("matern"), 0, True, {"spectral_error": 0.01}),
    (["mixture entries"], kernel_of("rq"), 0, True, {"entry_error": 1e-3}),
    (["longest scales"], kernel_of("rbf", 50.0), 0, False, {"constant": 1e-3}),
    (["shortest scales"], kernel_of("matern"), 0, True, {"dropped": 1e-3}),
    (["periodic images"], kernel_of("rq"), 0, True, {"images": 1e-2}),
    (["aliasing"], kernel_of("rbf"), 0, False, {"aliasing": 0.1}),
    (["aliasing", "dropped frequencies"], kernel_of("rq"), 0, True, {"aliasing": 0.1, "dropped": 1e-9}),
    (["interpolation"], kernel_of("rq"), 0, False, {"interpolation": 1e-2}),
    (["profile", "reach"], kernel_of("matern"), 0.2, True, {"near": 1e-4}),
    (["reach"], kernel_of("rbf", 0.02), 9, False, {"near": 1e-3}),
    (["reach", "distant pairs"], kernel_of("rbf", 0.02), 9, False, {"distant": 1e-3}),
    (["near root"], kernel_of("rbf", 0.05), 9, False, {"root": 1e-2}),
]


@pytest.mark.parametrize(("names", "kernel", "excess", "periodic", "loose"), ALONE, ids=[" ".join(a[0]) for a in ALONE])
def test_a_term_covers_its_source(names, kernel, excess, periodic, loose, monkeypatch):
    cut_finely(monkeypatch, excess, insist=True)
    choose_bands(monkeypatch, periodic)
    allowed = TIGHT._replace(**{key: value for key, value in loose.items() if key != "near"})
    monkeypatch.setattr(budget.Budget, "allowed", allowed)
    monkeypatch.setattr(budget.Budget, "near_entry_allowance", lambda *_: loose.get("near", 1e-10))
    monkeypatch.setattr(budget.Budget, "root_allowance", lambda *_: allowed.root)
    prior = GPPriorSampler(kernel, 1.0, tv=0.9, method="split").prepare(line(N))
    (rows, certificate), covariance, ledger = root_rows(prior), rounded(exact(kernel, line(N), 1.0)), ledger_of(prior)
    without = type(ledger)(ledger.promise, terms=tuple(term for term in ledger.terms if term.name not in names))
    assert without.bound < pinsker(square_root(rows), covariance) <= certificate.tv_bound
    assert coupling_distance(square_root(rows), covariance) <= certificate.rms_bound
