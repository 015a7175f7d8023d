import subprocess
import sys

import numpy as np
import pytest

from gpsample_torch import backends
from gpsample_torch.cli import main, options
from gpsample_torch.covariance.terms import NAMED_KERNELS
from gpsample_torch.methods.table import METHODS

from ..reference import child_environment


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_choices_are_the_librarys():
    assert (tuple(NAMED_KERNELS), ("auto", *METHODS), backends.NAMES) == (
        options.KERNELS,
        options.METHODS,
        options.BACKENDS,
    )


@pytest.mark.parametrize(("arguments", "status"), [("sample --help", 0), ("sample --no-such", 2)])
def test_help_and_usage_errors_need_no_torch(arguments, status):
    code = "import sys; sys.modules['torch'] = None; from gpsample_torch.cli import main; sys.exit(main(sys.argv[1:]))"
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments.split()], env=child_environment(), capture_output=True
    )
    assert done.returncode == status


def test_several_draws_on_a_line():
    assert main(["sample", "--n", "1e1", "--dim", "1", "--draws", "2", "--out", "a.npy"]) == 0
    assert np.load("a.npy").shape == (10, 3)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("plan --n 10 --dim 1 --out a.csv --plot", 0, ""),
        ("sample --n 1.5 --dim 1 --out a.csv", 2, "expected a whole number"),
        ("sample --n 10 --dim 1 --out a.csv --noise -1e-3", 2, "noise must be finite and not negative"),
        ("sample --n 10 --dim 1 --out a.csv --tv 0.001", 0, "--rms applies"),
    ],
)
@pytest.mark.filterwarnings("always:--tv has no effect")
def test_options_as_people_type_them(arguments, status, message, capsys):
    assert main(arguments.split()) == status
    assert message in capsys.readouterr().err


@pytest.mark.skipif(sys.platform != "linux", reason="it needs ulimit")
def test_a_limit_on_the_address_space_gets_the_usual_refusal():
    code = (
        "import psutil, resource, sys, gpsample_torch.sampler; from gpsample_torch.cli import main; "
        "resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**31, -1)); "
        "sys.exit(main('sample --n 30000 --dim 2 --method cholesky --out a.npy'.split()))"
    )
    done = subprocess.run([sys.executable, "-c", code], env=child_environment(), capture_output=True, text=True)
    assert (done.returncode, "needs 7.4 GB of memory" in done.stderr) == (2, True)
