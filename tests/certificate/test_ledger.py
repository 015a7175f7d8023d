import math

import pytest
import torch

from gpsample_torch import GPPriorSampler
from gpsample_torch.certificate.ledger import Ledger
from gpsample_torch.certificate.promises import RootMeanSquare, Summary, TotalVariation
from gpsample_torch.certificate.terms import Term
from gpsample_torch.methods import CIQ, RFF

PROMISES = [TotalVariation(0.01), RootMeanSquare(1e-4)]
SUMMARY = Summary(
    100, 0.1, 0.1, variance=2.1, largest_variance=2.1, entry_error=0, peak_error=0, whitened_trace=2000, jitter=1e-9
)


def test_norms_add_before_they_become_a_distance():
    terms = Term("a", whitened=0.1, nuclear=9e-4), Term("b", whitened=0.1, nuclear=16e-4), Term("c", tv=0.5, rms=0.25)
    noisy, noise_free = (Ledger(promise).plus(*terms).certificate() for promise in PROMISES)
    assert noisy.tv_bound == pytest.approx(0.25 / math.sqrt(8) + 0.5)
    assert noisy.rms_bound == noise_free.rms_bound == pytest.approx(0.3)
    assert (noise_free.tv_bound, noise_free.noise_free, noisy.noise_free) == (1, True, False)


@pytest.mark.parametrize("promise", PROMISES, ids=str)
def test_what_a_promise_allows_is_what_it_charges(promise):
    remainder = promise.remainder("truncation", SUMMARY, promise.trace_allowed(SUMMARY, 0.75))
    assert Ledger(promise).plus(remainder).bound == pytest.approx(0.75 * promise.tolerance)
    assert Ledger(promise).plus(promise.skipping(SUMMARY, promise.cutoff_allowed(SUMMARY, 0.05))).holds


@pytest.mark.parametrize("promise", PROMISES, ids=str)
def test_nan_never_holds(promise):
    assert not Ledger(promise).plus(Term("a", whitened=math.nan, nuclear=math.nan)).holds
    assert not Ledger(promise).plus(Term("a", tv=math.nan, rms=math.nan)).holds


@pytest.mark.parametrize(
    ("method", "noise", "names"),
    [
        ("cholesky", 0.1, ["rounding"]),
        ("cholesky", 0.0, ["jitter", "rounding"]),
        ("lowrank", 0.1, ["truncation", "rounding"]),
        (CIQ("nystrom", 9), 0.1, ["solver", "quadrature", "rounding"]),
        (CIQ("nystrom", 9), 0.0, ["solver", "quadrature", "jitter"]),
        (RFF(4000), 1e4, ["features", "rounding"]),
    ],
    ids=str,
)
def test_explain_shows_what_uses_up_the_tolerance(method, noise, names):
    prior = GPPriorSampler("matern52", noise, method=method).prepare(torch.rand(60, 2, dtype=torch.float64))
    certificate, line = prior.draw().certificate, prior.explain().splitlines()[-1]
    claim, terms = line.strip().split(": ")
    assert str(certificate).startswith(claim.split(",")[0])
    listed = [term.rpartition(" ")[0] for term in terms.split(", ")]
    assert listed[0] == names[0]
    assert set(names) <= set(listed)


def test_a_batch_with_both_promises_shows_both():
    text = GPPriorSampler("rbf", torch.tensor([[0.1], [0.0]])).prepare(torch.rand(9, 1)).explain()
    assert "TV <= " in text
    assert "RMS error <= " in text
