"""A picture of a data set in one or two dimensions."""

import importlib.util
from pathlib import Path
from typing import BinaryIO

import numpy as np

_MOST_CURVES = 8


def check(path: Path, dim: int) -> None:
    if dim > 2:
        raise ValueError(f"--plot needs d <= 2, but the points have d = {dim}")
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot must end in .png, .pdf or .svg, got {path}")
    if importlib.util.find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib: pip install matplotlib")


def draw(
    file: BinaryIO, suffix: str, table: np.ndarray, dim: int, names: list[str] | None, title: str, mean: float | None
) -> None:
    """The colours are centred on `mean`, or else on the middle of the values."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 6), layout="constrained")
    axes = figure.subplots()
    labels = [*(names or [f"x{i + 1}" for i in range(dim)]), "value"]
    if dim == 1:
        ordered = table[table[:, 0].argsort()]
        axes.plot(ordered[:, 0], ordered[:, 1 : 1 + _MOST_CURVES], linewidth=0.8)
    else:
        centre = (table[:, 2].min() + table[:, 2].max()) / 2 if mean is None else mean
        limit, size = np.abs(table[:, 2] - centre).max(), min(30, max(0.5, 5e4 / len(table)))
        dots = axes.scatter(
            table[:, 0], table[:, 1], c=table[:, 2], s=size, linewidths=0, cmap="RdBu_r", rasterized=True
        )
        dots.set_clim(centre - limit, centre + limit)
        axes.set_facecolor("0.85")
        figure.colorbar(dots, label="value of the first draw")
    axes.set_xlabel(labels[0], parse_math=False)
    axes.set_ylabel(labels[1], parse_math=False)
    axes.set_title(title, fontsize=8, wrap=True)
    figure.savefig(file, format=suffix[1:].lower(), dpi=130)
