import subprocess
import sys

import pytest

from ..reference import ROOT, child_environment, triton_environment

# Each version and each target at least once. `make compile` takes every pair, which is too slow for here.
PAIRS = [("3.6.0", "sm_80"), ("3.7.1", "sm_89"), ("3.8.0", "gfx942"), ("installed", "sm_90")]


@pytest.mark.parametrize(("version", "target_name"), PAIRS)
def test_kernels_compile_without_spills_or_tf32(version, target_name):
    environment = child_environment() if version == "installed" else triton_environment(version)
    command = [sys.executable, "-m", "bench.triton_compile", "--quick", "--targets", target_name]
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert version == "installed" or f"Triton {version}" in result.stdout
    rows = [
        [cell.strip() for cell in line.split("|")[1:-1]] for line in result.stdout.splitlines() if target_name in line
    ]
    assert len({row[1] for row in rows}) == 10
    assert all(row[4:6] == ["0", "False"] for row in rows)
    if target_name.startswith("sm_"):
        (per_pair,) = (float(row[6]) for row in rows if row[2] == "rbf d=3 float32 r=1")
        assert per_pair <= 12
