"""The command's waits: reading a million rows beside numpy.loadtxt, and its help beside importing torch."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from gpsample_torch.files.points import read_points

from .measure import best_times, header, row


def python(*arguments: str) -> None:
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)


if __name__ == "__main__":
    header("work", "ours, s", "peer, s", "ratio")
    with tempfile.TemporaryDirectory() as folder:
        path, values = Path(folder, "points.csv"), np.random.default_rng(0).normal(size=(10**6, 2))
        np.savetxt(path, values, delimiter=",", header="x,y", comments="")
        ours, peer = best_times(partial(read_points, path), partial(np.loadtxt, path, delimiter=",", skiprows=1))
    row("a million rows", ours, peer, ours / peer)
    ours, peer = best_times(
        partial(python, "-m", "gpsample_torch", "sample", "--help"), partial(python, "-c", "import torch")
    )
    row("sample --help", ours, peer, ours / peer)
