"""docs/extending.md adds a method and a kernel from outside the package."""

import re
from types import SimpleNamespace
from unittest import mock

import pytest

from gpsample_torch import CertificationError, GPPriorSampler
from gpsample_torch.covariance.terms import RULES
from gpsample_torch.methods.table import METHODS

from ..reference import ROOT, assert_certified, dense, named


@pytest.fixture
def page():
    namespace = {"__name__": __name__}
    with mock.patch.dict(METHODS), mock.patch.dict(RULES):
        for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/extending.md").read_text(), re.DOTALL):
            exec(block, namespace)
        yield SimpleNamespace(**namespace)


def test_the_planner_picks_a_new_method_where_its_estimate_is_lowest(page):
    assert page.sparse.draw().certificate.method == "independent"
    assert "also considered: Cholesky()" in page.sparse.explain()
    smooth = GPPriorSampler("rbf", 0.1, lengthscale=2000.0).prepare(page.x).explain()
    assert smooth.startswith(("LowRank()", "Split()"))
    assert "also considered: Independent()" in smooth


def test_the_planner_moves_on_where_it_cannot_certify(page):
    prior = GPPriorSampler("rbf", 0.1, lengthscale=0.5).prepare(page.x)
    assert prior.draw().certificate.method != "independent"
    assert "Independent was tried" in prior.explain()


@pytest.mark.parametrize("noise", [0.1, 0.0])
def test_it_keeps_either_promise_under_its_name(page, noise):
    x = page.x[:40].double()
    prior = GPPriorSampler("rbf", noise, lengthscale=0.15, method="independent").prepare(x)
    assert assert_certified(prior, named("rbf", x, 0.15, noise=noise)).noise_free == (noise == 0)
    with pytest.raises(CertificationError, match="tv=" if noise else "rms="):
        GPPriorSampler("rbf", noise, method="independent").prepare(x)


def test_a_new_kernel_is_fused(page):
    assert assert_certified(page.globe, dense(page.SphereKernel(), page.places, 0.1)).backend == "cpp"
