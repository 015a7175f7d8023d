"""The command's waits: reading a million rows beside numpy.loadtxt, and its help beside importing torch.

NumPy reads the two columns of numbers. Beside gaps, decimal commas, dates and Parquet, it reads the plain file.
"""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from gpsample_torch.files.layout import Dialect
from gpsample_torch.files.points import read_points

from .measure import best_times, header, row

ROWS = 10**6


def python(*arguments: str) -> None:
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)


def reading(folder: Path) -> None:
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(ROWS, 2)), columns=["x", "y"])
    frame.to_csv(plain := folder / "plain.csv", index=False)
    frame.assign(name=[f"site {i}, north" for i in range(ROWS)]).to_csv(named := folder / "named.csv", index=False)
    frame.assign(y=frame.y.where(frame.index % 100 > 0)).to_csv(gaps := folder / "gaps.csv", index=False)
    frame.to_csv(commas := folder / "commas.csv", index=False, sep=";", decimal=",")
    frame.assign(x=pd.date_range("2000", periods=ROWS, freq="min")).to_csv(dates := folder / "dates.csv", index=False)
    frame.to_parquet(parquet := folder / "plain.parquet")
    cases = {
        "plain numbers": (partial(read_points, plain), plain),
        "with a quoted name": (partial(read_points, named), named),
        "and --keep": (partial(read_points, named, keep="name"), named),
        "1% gaps, dropped": (partial(read_points, gaps, None, Dialect(drop_incomplete=True)), plain),
        "decimal commas": (partial(read_points, commas), plain),
        "dates": (partial(read_points, dates), plain),
        "Parquet": (partial(read_points, parquet), plain),
    }
    for name, (work, path) in cases.items():
        ours, peer = best_times(
            work, partial(np.loadtxt, path, delimiter=",", skiprows=1, usecols=(0, 1), quotechar='"')
        )
        row(name, ours, peer, ours / peer)


if __name__ == "__main__":
    header("work", "ours, s", "peer, s", "ratio")
    with tempfile.TemporaryDirectory() as folder:
        reading(Path(folder))
    ours, peer = best_times(
        partial(python, "-m", "gpsample_torch", "sample", "--help"), partial(python, "-c", "import torch")
    )
    row("sample --help", ours, peer, ours / peer)
