"""A certified Matérn field over the world's airports, as a map.

The airports come from the airportsdata package (Mike Borsetti, MIT licence).
"""

import sys
import time
from pathlib import Path

import airportsdata
import torch
from matplotlib.figure import Figure

from gpsample_torch import GPPriorSampler


def main(picture: Path) -> None:
    degrees = torch.tensor([(a["lat"], a["lon"]) for a in airportsdata.load().values()], dtype=torch.float64)
    lat, lon = degrees.deg2rad().T
    x = torch.stack([lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()], -1)

    start = time.perf_counter()
    sampler = GPPriorSampler("matern32", lengthscale=0.15, noise=1e-3, backend="cpp")
    values, certificate = sampler.prepare(x).draw(generator=torch.Generator().manual_seed(0))
    print(f"{len(x):,} airports in {time.perf_counter() - start:.1f} s")
    print(certificate)

    figure = Figure(figsize=(11, 6), layout="constrained")
    axes = figure.add_subplot(projection="mollweide", facecolor="0.2")
    axes.set(xticks=[], yticks=[])
    dots = axes.scatter(lon, lat, c=values, s=2, linewidths=0, cmap="Spectral_r", vmin=-2.5, vmax=2.5)
    figure.colorbar(dots, shrink=0.6, label="value", extend="both")
    figure.suptitle(f"A Matérn 3/2 field at {len(x):,} airports")
    axes.set_title(str(certificate), fontsize=9)
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=110)
    print(f"saved {picture}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "airports.png"))
