"""Where a data set lies: its points, a grid, places on the Earth, and observed values."""

import argparse
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ..checks import check_count
from ..files.layout import Dialect
from ..files.points import Points, read_points
from ..grid import Grid
from ..posterior import Posterior
from ..runtime import host_memory
from ..sampler import GPPriorSampler

_EARTH_RADIUS = 6371.0088  # km, the mean


def _dialect(options: argparse.Namespace) -> Dialect:
    check_count("--skip", options.skip, least=0)
    delimiter = {"tab": "\t", "space": " "}.get(options.delimiter, options.delimiter)
    header = None if options.header is None else options.header == "yes"
    return Dialect(options.encoding, delimiter, options.decimal, header, options.skip, options.drop_incomplete)


def grid_of(options: argparse.Namespace, device: torch.device | None = None) -> Grid:
    if options.latlon and not options.bounds:
        raise ValueError("--grid with --latlon needs --bounds, such as 40:60,-10:30")
    return Grid(options.grid, options.bounds, dtype=torch.float64, device=device)


def points_of(options: argparse.Namespace, generator: torch.Generator) -> Points:
    check_count("--draws", options.draws)
    random = options.n is not None or options.dim is not None
    if (options.points is not None) + (options.grid is not None) + random > 1:
        raise ValueError("give --points FILE or --n N --dim D or --grid, not both")
    if options.bounds and not options.grid:
        raise ValueError("--bounds goes with --grid")
    if (options.skip or options.drop_incomplete) and not (options.points or options.observed):
        raise ValueError("--skip and --drop-incomplete go with --points or --observed")
    if options.points is not None:
        return read_points(options.points, options.columns, _dialect(options), options.keep)
    if (not options.grid and (options.n is None or options.dim is None)) or options.columns or options.keep:
        raise ValueError(
            "give --points FILE, with --columns or --keep if you wish, or both --n N and --dim D, or --grid"
        )
    if random and options.latlon:
        raise ValueError("--latlon needs --points or --grid")
    n, dim = (math.prod(options.grid), len(options.grid)) if options.grid else (options.n, options.dim)
    check_count("--grid" if options.grid else "--n", n)
    check_count("--dim", dim)
    size = 8 * n * (4 * dim + 4 * options.draws)
    host_memory.require(size, f"a data set of {n:,} points", "lower --n, --dim, --grid or --draws")
    if options.grid:
        return Points(grid_of(options).points.numpy(), ["lat", "lon"] if options.latlon and dim == 2 else None, [])
    return Points((torch.randn(n, dim, dtype=torch.float64, generator=generator) / dim**0.5).numpy(), None, [])


def observed_of(options: argparse.Namespace, points: Points) -> Points | None:
    """Coordinates and then a value in each row. Columns that are named as the points' are matched by name."""
    if options.observed is None:
        if options.observed_columns:
            raise ValueError("--observed-columns goes with --observed")
        return None
    dialect, dim = _dialect(options)._replace(skip=0 if options.points else options.skip), points.values.shape[1]
    found = read_points(options.observed, options.observed_columns, dialect)
    if found.values.shape[1] != dim + 1:
        raise ValueError(
            f"{options.observed} has {found.values.shape[1]} columns of numbers, but needs {dim} coordinates and a "
            "value: name them in that order with --observed-columns"
        )
    names, wanted = ([name.casefold() for name in own.names or []] for own in (found, points))
    if wanted and not options.observed_columns and len(set(names)) == dim + 1 and set(wanted) < set(names):
        order = [names.index(name) for name in [*wanted, *(set(names) - set(wanted))]]
        found = found._replace(values=found.values[:, order], names=[(found.names or [])[i] for i in order])
    labels = found.names or [f"column {index + 1}" for index in range(dim + 1)]
    return found._replace(notes=[*found.notes, f"{labels[-1]} is observed at {', '.join(labels[:-1])}"])


def coordinates_of(values: np.ndarray, settings: Mapping[str, Any], device: torch.device) -> torch.Tensor:
    """As the kernel sees them. On the Earth that is in km from its centre, so distances are chords."""
    x = torch.from_numpy(values).to(device)
    if not settings["latlon"]:
        return x
    if x.shape[1] != 2:
        raise ValueError(f"--latlon needs two columns, but there are {x.shape[1]}: give --columns LAT,LON")
    if len(settings["lengthscale"]) > 1:
        raise ValueError("with --latlon, --lengthscale is one distance in km")
    for name, degrees, most in (("latitude", x[:, 0], 90), ("longitude", x[:, 1], 360)):
        if (farthest := degrees[degrees.abs().argmax()]).abs() > most:
            raise ValueError(
                f"a {name} of {farthest:g} is beyond {most} degrees: give degrees, with the latitude first"
            )
    lat, lon = x[:, 0].deg2rad(), (x[:, 1] % 360).deg2rad()
    across = lat.cos() * (x[:, 0].abs() < 90)  # so that a pole is one point
    return _EARTH_RADIUS * torch.stack([across * lon.cos(), across * lon.sin(), lat.sin()], 1)


def given_observed(
    sampler: GPPriorSampler, observed: np.ndarray, settings: Mapping[str, Any], device: torch.device
) -> Posterior:
    """Each row has the coordinates and then a value."""
    values = torch.from_numpy(observed[:, -1]).to(device)
    return sampler.condition(coordinates_of(observed[:, :-1], settings, device), values)


def locations_of(options: argparse.Namespace, points: Points, device: torch.device) -> torch.Tensor | Grid:
    if options.grid and not options.latlon:
        return grid_of(options, device)
    return coordinates_of(points.values, vars(options), device)
