"""Where Triton cannot run, "auto" says why and takes torch, and "triton" raises."""

import subprocess
import sys

import pytest
import torch

from gpsample_torch.backends.triton_kernels import launch, readiness, versions

from ..conftest import DEVICES
from ..reference import ROOT, child_environment, triton_environment

# The back end is chosen as for a CUDA device, and the draw is then made on the CPU.
PROGRAM = """
import sys, warnings, pytest, torch
from gpsample_torch import GPPriorSampler, backends
from tests.reference import assert_certified, named

select, x = backends.select, torch.rand(60, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
backends.select = lambda name, device: select(name, torch.device("cuda"))
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for method in ("cholesky", "ciq"):
        prior = GPPriorSampler("matern32", 0.05, lengthscale=0.2, method=method).prepare(x)
        assert assert_certified(prior, named("matern32", x, 0.2, noise=0.05)).backend == "torch"
(warning,) = (str(w.message) for w in caught if w.category is RuntimeWarning)
assert sys.argv[1] in warning and "tens of times" in warning, warning
with pytest.raises(RuntimeError, match=sys.argv[1]):
    GPPriorSampler("rbf", backend="triton")(x)
"""


def assert_falls_back(cause, environment):
    command = [sys.executable, "-c", PROGRAM, cause]
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_an_old_triton():
    assert_falls_back("Triton 3.2 is too old", triton_environment("3.2.0"))


def test_no_compiler(tmp_path):
    environment = child_environment(PATH=str(tmp_path))
    environment.pop("CC", None)
    assert_falls_back("no C compiler", environment)


def test_a_triton_that_breaks_on_import(tmp_path):
    (tmp_path / "triton.py").write_text("__version__ = '4.0.0'\n")
    assert_falls_back("the triton back end is not available", child_environment(PYTHONPATH=f"{tmp_path}:{ROOT}"))


@pytest.mark.parametrize(("version", "broken"), [((3, 7), "block_kernel"), ((4, 0), "rotate_kernel")])
def test_a_trial_launch_finds_a_kernel_that_does_not_compile(version, broken, monkeypatch):
    device, run, obstacle = torch.device(DEVICES[-1]), launch.run, readiness.obstacle.__wrapped__
    monkeypatch.setattr(versions, "installed", lambda: version)
    assert obstacle(device) is None

    def failing(kernel, *arguments, **constants):
        if kernel.fn.__name__ == broken:
            raise RuntimeError("at 3:4: a whole function") from NotImplementedError("no such construct")
        run(kernel, *arguments, **constants)

    monkeypatch.setattr(launch, "run", failing)
    assert "failed a trial launch (NotImplementedError: no such construct)" in obstacle(device)
