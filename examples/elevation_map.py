"""A map of the land's height, simulated from 600 measurements of it.

The heights are the Jacksboro fault elevation model that Matplotlib ships as sample data.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from matplotlib.cbook import get_sample_data
from matplotlib.figure import Figure

from gpsample_torch import GPPriorSampler, Grid

MEASUREMENTS, NOISE, LENGTHSCALE = 600, 900.0, 24.0  # m^2, and cells of the model


def main(picture: Path, step: int = 2) -> float:
    """Returns the RMS error of the posterior's mean, over the heights' standard deviation."""
    heights = torch.from_numpy(get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(np.float64))
    generator, (rows, cols) = torch.Generator().manual_seed(0), heights.shape
    chosen = torch.randperm(rows * cols, generator=generator)[:MEASUREMENTS]
    x, y = torch.stack([chosen // cols, chosen % cols], 1), heights.flatten()[chosen]

    truth = heights[::step, ::step]
    grid = Grid(truth.shape, [(0, step * (size - 1)) for size in truth.shape], dtype=torch.float64)
    sampler = GPPriorSampler("matern32", NOISE, y.mean(), lengthscale=LENGTHSCALE, outputscale=y.var())
    posterior = sampler.condition(x, y).prepare(grid)
    draw, certificate = posterior.draw(generator=generator)

    figure = Figure(figsize=(11, 3.5), layout="constrained")
    fields = {"the land, and the measured points": truth, "the posterior's mean": posterior.mean, "one draw": draw}
    panels = figure.subplots(1, 3)
    for axes, (title, field) in zip(panels, fields.items(), strict=True):
        image = axes.imshow(field, cmap="terrain", extent=(0, cols, rows, 0), vmin=truth.min(), vmax=truth.max())
        axes.set(title=title, xticks=[], yticks=[])
    panels[0].scatter(x[:, 1], x[:, 0], c="black", s=2)
    figure.colorbar(image, ax=panels, label="m")
    figure.suptitle(f"Jacksboro fault (Matplotlib's sample data); RMS error <= {certificate.rms_bound:.1g}")
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=80)
    return ((posterior.mean - truth).square().mean().sqrt() / truth.std()).item()


if __name__ == "__main__":
    print(f"the mean is off by {main(Path(sys.argv[1] if len(sys.argv) > 1 else 'elevation.png')):.0%} of the spread")
