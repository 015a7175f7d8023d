import subprocess
import sys

import pytest

from ..reference import ROOT, child_environment, triton_environment

TARGETS = ["sm_80", "sm_89", "sm_90", "gfx942"]


@pytest.mark.parametrize("version", ["3.6.0", "3.7.1", "3.8.0", "installed"])
def test_kernels_compile_without_spills_or_tf32(version):
    targets = ["sm_80"] if version == "installed" else TARGETS
    environment = child_environment() if version == "installed" else triton_environment(version)
    command = [sys.executable, "-m", "bench.triton_compile", "--quick", "--targets", *targets]
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert version == "installed" or f"Triton {version}" in result.stdout
    table = [[cell.strip() for cell in line.split("|")[1:-1]] for line in result.stdout.splitlines() if "|" in line]
    for target in targets:
        rows = [row for row in table if row[0] == target]
        assert len({row[1] for row in rows}) == 8
        assert all(row[4:6] == ["0", "False"] for row in rows)
        if target.startswith("sm_"):
            (per_pair,) = (float(row[6]) for row in rows if row[2] == "rbf d=3 float32 r=1")
            assert per_pair <= 12
