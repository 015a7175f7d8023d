import subprocess
import sys

import pytest

from ..reference import ROOT, child_environment


@pytest.mark.parametrize("target_name", ["sm_80", "sm_89", "sm_90", "gfx942"])
def test_kernels_compile_without_spills_or_tf32(target_name):
    command = [sys.executable, "-m", "bench.triton_compile", "--quick", "--targets", target_name]
    result = subprocess.run(command, cwd=ROOT, env=child_environment(), capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    rows = [
        [cell.strip() for cell in line.split("|")[1:-1]] for line in result.stdout.splitlines() if target_name in line
    ]
    assert len({row[1] for row in rows}) == 8
    assert all(row[4:6] == ["0", "False"] for row in rows)
    if target_name == "sm_80":
        (per_pair,) = (float(row[6]) for row in rows if row[2] == "rbf d=3 float32 r=1")
        assert per_pair <= 12
