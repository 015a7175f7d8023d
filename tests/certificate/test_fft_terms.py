"""The FFT route's error terms. Each is held to its formula in docs/guarantee.md.

Each but the rounding is also made large alone, so that the certificate would be false without it.
"""

import math

import numpy as np
import pytest
import torch
from gpytorch import kernels
from scipy.special import erfc

from gpsample_torch import GPPriorSampler
from gpsample_torch.methods.fft import costs, route, stationarity
from gpsample_torch.methods.prices import Prices

from ..exact import exact, rounded
from ..methods.test_fft import grid
from ..methods.test_split import kernel_of
from ..reference import Oscillator, coupling_distance, pinsker
from ..split import root_rows, square_root
from .test_terms import U, line, summation

N = 24


@pytest.fixture
def spectra(monkeypatch):
    """Those that routes were made from. Several bands are made free."""
    found, start = [], route.FFTRoute.__init__
    monkeypatch.setattr(route.FFTRoute, "__init__", lambda *arguments: found.append(arguments[3]) or start(*arguments))
    monkeypatch.setattr(costs, "_BAND_CALLS", 0)
    return found


def assert_formulas(prior, noise, expected):
    """`expected` has each term's kind and size."""
    own, variance, precision = prior._routes[0].route, 1 + noise, N / noise if noise else 0
    rounding = sum(
        (
            8 * U * math.log2(2 * (1 if axis.highest is not None else axis.period))
            + bool(axis.highest) * (summation(axis.waves) + 32 * U)
        )
        * band.variance.item() ** 0.5
        for band in own._bands
        for axis in band._axes
    )
    expected["transform rounding"] = "factor", rounding
    expected["negative variances"] = "trace", sum(band.clipped.item() for band in own._bands)
    prices = {
        "spectrum": lambda e: (e * N**0.5, 0, 0, e / 2),
        "entries": lambda e: (e * precision, e * N**0.5 / variance, 0, 0),
        "rows": lambda e: (e * precision / N**0.5, e / variance, 0, 0),
        "trace": lambda e: (e * precision, e / variance, 0, 0),
        "values": lambda e: (0, 0, e * (precision / math.pi) ** 0.5, e / variance**0.5),
        "factor": lambda e: (2 * e * precision**0.5, 0, 0, e / variance**0.5),
    }
    terms = {term.name: term[1:] for term in own.ledgers[0].terms}
    assert terms.keys() == expected.keys() | {"output"}
    for name, (kind, size) in expected.items():
        assert terms[name] == pytest.approx(prices[kind](size), rel=1e-3, abs=0), name


@pytest.mark.parametrize("noise", [0.5, 0.0])
@pytest.mark.parametrize(("name", "deviation"), [("matern12", 1e-11), ("rq0.5", 1e-7)])
def test_the_terms_of_a_sum_of_gaussians(name, deviation, noise, spectra):
    x = line(N).index_add(0, torch.tensor([5]), torch.tensor([deviation], dtype=torch.float64))
    prior = GPPriorSampler(kernel_of(name, 0.1), noise, method="fft").prepare(x)
    ((_, mixture, (step,), gaussians, bands),) = spectra[-1]._terms
    sums = dict.fromkeys(["distant lags", "periodic images", "dropped frequencies", "longest scales"], 0.0)
    rounding = 6 * U * N**0.5
    for members, (axis,), (gap,) in bands:
        t, w = gaussians.scales[members, 0], mixture.weights[members]
        tails, z = (
            2.1 * w @ np.exp(-((gap + 1) ** 2) / (4 * t)),
            math.tau * ((axis.highest or 0) + 1) * t**0.5 / axis.period,
        )
        if axis.highest is None:
            sums["distant lags"] += tails
        elif axis.highest:
            sums["periodic images"] += tails
            sums["dropped frequencies"] += (
                1.01 * w @ (2 * (4 * math.pi * t) ** 0.5 / axis.period * np.exp(-z * z) + erfc(z))
            )
        else:
            sums["longest scales"] += w @ np.minimum(2, (N - 1) ** 2 / (2 * t))
        size, lags = (axis.period, 2 * gap + 1) if axis.highest is None else (1, N)
        rounding += (8 * U * math.log2(2 * size) + summation(len(w)) + 8 * U) * w.sum() * lags**0.5
    assert name == "matern12" or all(sums.values())
    moved, t = deviation * (N - 1) * step, gaussians.scales[:, 0]
    others = np.minimum(np.minimum((7.2 * math.pi * t) ** 0.5, 2 / np.expm1(np.minimum(1 / (7.2 * t), 700))), 2 * N)
    by_rows = "rows", 1.22 * moved * mixture.weights @ (others / mixture.scales) ** 0.5
    by_values = "values", (2 * mixture.weights @ np.minimum(1, moved**2 / (4 * mixture.scales))) ** 0.5
    kinds = {"distant lags": "entries", "periodic images": "entries"}
    expected = {key: (kinds.get(key, "trace"), size) for key, size in sums.items() if size}
    expected |= {
        "mixture spectrum": ("spectrum", mixture.spectral_error),
        "mixture entries": ("entries", mixture.entry_error + 1e-30),
        "spectrum rounding": ("rows", rounding),
        "deviation from the nodes": by_rows if name == "matern12" and noise else by_values,
    }
    assert_formulas(prior, noise, expected)


@pytest.mark.parametrize("noise", [0.5, 0.0])
@pytest.mark.parametrize("measured", [False, True])
def test_the_terms_of_an_embedding(measured, noise, spectra):
    kernel = Oscillator(0.02, 3.0) if measured else kernel_of("rbf", 0.1) * kernel_of("rbf", 0.5)
    x = line(N).index_add(0, torch.tensor([5]), torch.tensor([1e-9], dtype=torch.float64))
    prior = GPPriorSampler(kernel.requires_grad_(False), noise, method="fft").prepare(x if measured else grid(N))
    embedding, problem = spectra[-1], prior._routes[0].route.problem
    lags, (kept,) = embedding._lags, embedding._kept
    expected = {
        "distant lags": ("rows", torch.cat([lags[: kept.start], lags[kept.stop :]]).norm().item()),
        "spectrum rounding": ("rows", (8 * math.log2(2 * embedding._transformed) + 4) * U * lags.norm().item()),
        "lags": ("entries", embedding._box.entry_error().item()),
    }
    if measured:
        expected["lags"] = "rows", stationarity.rounding_error(problem.covariance, problem.nodes, lags)
        slope = math.hypot(1 / 0.02, math.tau * 3.0)  # the RMS of the oscillator's derivative
        values, rows = stationarity.deviation_errors(problem.covariance, problem.nodes, lags)
        assert values == pytest.approx(2 * slope * 1e-9, rel=0.1)
        assert expected["lags"][1] > 256 * U
        expected["deviation from the nodes"] = ("values", values) if values < rows or not noise else ("rows", rows)
    assert_formulas(prior, noise, expected)


ALONE = [
    (["mixture spectrum"], kernel_of("matern32", 0.3), {"spectrum": 0.01}),
    (["mixture entries", "distant lags", "periodic images"], kernel_of("rq2", 0.3), {"entries": 1e-3}),
    (["distant lags"], kernel_of("rbf", 0.05), {"entries": 0.1}),
    (["periodic images"], kernel_of("rbf", 5.0), {"entries": 0.01}),
    (["dropped frequencies"], kernel_of("rbf", 5.0), {"trace": 1e-3}),
    (["longest scales"], kernel_of("rbf", 100.0), {"trace": 1e-3}),
    (["distant lags"], kernel_of("rbf", 0.1) * kernels.CosineKernel().double(), {"entries": 0.01}),
    (["deviation from the nodes"], kernel_of("matern12", 0.3), {}),
    (["deviation from the nodes"], kernel_of("rbf", 0.2) * kernel_of("rbf", 0.3), {}),
]


def assert_needed(prior, names, covariance):
    (rows, certificate), (ledger,) = root_rows(prior), prior._routes[0].route.ledgers
    without = type(ledger)(ledger.promise, terms=tuple(term for term in ledger.terms if term.name not in names))
    truths = (
        pinsker(square_root(rows), covariance) if ledger.promise.bounds_total_variation else 0,
        coupling_distance(square_root(rows), covariance),
    )
    assert without.bound < truths[certificate.noise_free]
    assert truths[0] <= certificate.tv_bound
    assert truths[1] <= certificate.rms_bound


@pytest.mark.parametrize(("names", "kernel", "loose"), ALONE, ids=[" ".join(a[0]) for a in ALONE])
def test_a_term_covers_its_source(names, kernel, loose, monkeypatch, spectra):
    monkeypatch.setattr(Prices, "allowance", lambda _, price, share: loose.get(price.__name__, 1e-12))
    x = line(N) + 1e-4 * torch.randn(N, dtype=torch.float64) * (not loose)
    assert_needed(GPPriorSampler(kernel, 1.0, tv=0.9, method="fft").prepare(x), names, rounded(exact(kernel, x, 1.0)))


@pytest.mark.parametrize("noise", [1e-3, 0.0])
def test_negative_variances(noise):
    kernel, nodes = kernel_of("rbf", 0.4) * kernel_of("rbf", 0.45), grid(N)
    options = {"noise": torch.full((N,), 1e3 * noise, dtype=torch.float64), "tv": 0.9, "rms": 0.9, "method": "fft"}
    prior = GPPriorSampler(kernel, **options).prepare(nodes)._flat()
    assert_needed(prior, ["negative variances"], rounded(exact(kernel, nodes.points, 1e3 * noise)))
    (band,), ledger = prior._routes[0].route._bands, prior._routes[0].route.ledgers[0]
    (term,) = (term for term in ledger.terms if term.name == "negative variances")
    excess = band.variance.item() - 1
    assert term[1:3] == pytest.approx((excess * N * bool(noise), excess / (1 + 1e3 * noise)), rel=1e-6)
