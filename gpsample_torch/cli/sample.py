"""Draw from a prior and write a data set, with a JSON record beside it."""

import argparse
import dataclasses
import secrets
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..files import dataset, plot
from ..files.atomic import Staging, check_writable
from ..runtime.ranks import Team
from .arguments import MODEL_DEFAULTS, add_problem_arguments, device_of, generator_of, points_of, sampler_of
from .interrupts import PUBLISHING
from .ranks import launched_ranks


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_arguments(parser)
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help=".npy, .csv or .tsv: points, then values"
    )
    parser.add_argument(
        "--plot", type=Path, nargs="?", const=True, metavar="FILE", help="a picture, for d <= 2 (default: beside --out)"
    )
    parser.add_argument(
        "--timeout",
        type=float,
        default=600,
        metavar="SECONDS",
        help="under torchrun, how long to wait for a silent rank",
    )


def _check_outputs(options: argparse.Namespace, picture: Path | None, shape: tuple[int, ...]) -> None:
    dataset.check_suffix(options.out)
    if picture:
        plot.check(picture, shape[1])
    for path in filter(None, (options.out, dataset.record_path(options.out), picture)):
        if options.points and path.exists() and path.samefile(options.points):
            raise ValueError(f"{path} is the file of points: choose another --out")
        check_writable(path, 8 * shape[0] * (shape[1] + options.draws) if path == options.out else 0)


def run(options: argparse.Namespace) -> int:
    picture = options.out.with_suffix(".png") if options.plot is True else options.plot
    with launched_ranks(device_of(options.device), options.timeout) as (group, device):
        team = Team(group)
        with team.sharing_errors(device):
            fresh = team.read(torch.tensor(secrets.randbits(32), device=device))
            seed = fresh if options.seed is None else options.seed
            generator = generator_of(seed)
            points = points_of(options, generator)
            sampler = sampler_of(options, points.values.shape[1], device, group)
            if team.rank == 0:
                _check_outputs(options, picture, points.values.shape)
        team.require_same("seeds", [seed], device)
        for note in points.notes * (team.rank == 0):
            print(f"gpsample: {note}", file=sys.stderr)
        prior = sampler.prepare(torch.from_numpy(points.values).to(device), draws=options.draws)
        values, certificate = prior.draw((options.draws,), generator=generator)
    if team.rank:
        return 0

    table = np.concatenate([points.values, values.T.cpu().numpy()], 1)
    dim = points.values.shape[1]
    settings: dict[str, Any] = {
        name: getattr(options, name) for name in (*MODEL_DEFAULTS, "tv", "draws", "method", "features", "backend")
    }
    settings |= {"n": len(table), "dim": dim, "device": device.type, "ranks": team.size}
    settings |= {"points": options.points and options.points.name, "columns": points.names}
    with Staging() as staging:
        with staging.open(options.out) as file:
            dataset.write_table(file, options.out.suffix, table, dim, points.names)
            digest = dataset.digest_of(file)
        with staging.open(dataset.record_path(options.out)) as file:
            made = dataset.Run(str(torch.__version__), seed, settings, dataclasses.asdict(certificate))
            dataset.write_record(file, made, digest)
        if picture:
            with staging.open(picture) as file:
                plot.draw(file, picture.suffix, table, dim, points.names, str(certificate))
        with PUBLISHING:
            staging.publish()
    draws = "1 draw" if options.draws == 1 else f"{options.draws} draws"
    print(f"wrote {options.out}: {len(table)} points, d = {dim}, {draws}, seed {seed}")
    print(certificate)
    return 0
