"""Draw from a prior or a posterior, and write a data set, with a JSON record beside it."""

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
from ..files.checkpoint import CheckpointFile
from ..runtime.ranks import Team
from .arguments import device_of, fill_in_defaults, generator_of, sampler_of
from .interrupts import PUBLISHING
from .options import MODEL_DEFAULTS
from .places import given_observed, locations_of, observed_of, points_of
from .ranks import launched_ranks


def _check_outputs(options: argparse.Namespace, picture: Path | None, shape: tuple[int, ...]) -> None:
    dataset.check_suffix(options.out)
    if options.keep and options.out.suffix.lower() == ".npy":
        raise ValueError("--keep carries text, which .npy cannot hold: let --out end in .csv or .tsv")
    if picture:
        plot.check(picture, shape[1])
    for path in filter(None, (options.out, dataset.record_path(options.out), picture)):
        for kind, source in (("points", options.points), ("observations", options.observed)):
            if source and path.exists() and path.samefile(source):
                raise ValueError(f"{path} is the file of {kind}: choose another --out")
        check_writable(path, 8 * shape[0] * (shape[1] + options.draws) if path == options.out else 0)


def _fresh_seed(options: argparse.Namespace, picture: Path | None) -> int:
    """Or that of the run which is being resumed."""
    seed = secrets.randbits(32) if options.seed is None else options.seed
    if options.checkpoint is None:
        return seed
    others = filter(None, (options.points, options.observed, options.out, dataset.record_path(options.out), picture))
    if options.checkpoint.resolve() in [path.resolve() for path in others]:
        raise ValueError(f"{options.checkpoint} is also read or written by this command: choose another --checkpoint")
    stored = int(CheckpointFile(options.checkpoint).first_value("seed", str(seed)))
    if options.seed not in (None, stored):
        raise ValueError(
            f"{options.checkpoint} is the checkpoint of a run with --seed {stored}: use that, or another --checkpoint"
        )
    return stored


def run(options: argparse.Namespace) -> int:
    fill_in_defaults(options)
    picture = options.out.with_suffix(".png") if options.plot is True else options.plot
    with launched_ranks(device_of(options.device), options.timeout) as (group, device):
        team = Team(group)
        with team.sharing_errors(device):
            generator_of(options.seed or 0)  # a bad seed must not reach the checkpoint
            fresh = _fresh_seed(options, picture) if team.rank == 0 else 0
        team.require_same("input", [], device)
        with team.sharing_errors(device):
            fresh = team.read(torch.tensor(fresh, device=device))
            seed = fresh if options.seed is None else options.seed
            generator = generator_of(seed)
            points = points_of(options, generator)
            sampler = sampler_of(
                options, points.values.shape[1], device, process_group=group, checkpoint=options.checkpoint
            )
            x, observed = locations_of(options, points, device), observed_of(options, points)
            model = given_observed(sampler, observed.values, vars(options), device) if observed else sampler
            if team.rank == 0:
                _check_outputs(options, picture, points.values.shape)
        team.require_same("seeds", [seed], device)
        for note in (points.notes + (observed.notes if observed else [])) * (team.rank == 0):
            print(f"gpsample: {note}", file=sys.stderr)
        prior = model.prepare(x, draws=options.draws)
        values, certificate = prior.draw((options.draws,), generator=generator)
    if team.rank:
        return 0

    table = np.concatenate([points.values, values.flatten(1).T.cpu().numpy()], 1)
    dim = points.values.shape[1]
    settings: dict[str, Any] = {
        name: getattr(options, name) for name in (*MODEL_DEFAULTS, "tv", "draws", "method", "features", "backend")
    }
    settings |= {"n": len(table), "dim": dim, "device": device.type, "ranks": team.size}
    settings |= {"points": options.points and options.points.name, "columns": points.names}
    settings |= {name: getattr(options, name) for name in ("grid", "bounds", "skip", "drop_incomplete")}
    settings |= {"keep": points.kept.names, "dropped": points.dropped, "observed": observed and options.observed.name}
    settings |= {"observations": observed and observed.values.tolist()}
    with Staging() as staging:
        with staging.open(options.out) as file:
            dataset.write_table(file, options.out.suffix, table, dim, points.names, points.kept)
            digest = dataset.digest_of(file)
        with staging.open(dataset.record_path(options.out)) as file:
            made = dataset.Run(str(torch.__version__), seed, settings, dataclasses.asdict(certificate))
            dataset.write_record(file, made, digest)
        if picture:
            with staging.open(picture) as file:
                shown, names = (
                    (table[:, [1, 0, 2]], ["longitude", "latitude"]) if options.latlon else (table, points.names)
                )
                plot.draw(file, picture.suffix, shown, dim, names, str(certificate), None if observed else options.mean)
        with PUBLISHING:
            staging.publish()
            if options.checkpoint:
                options.checkpoint.resolve().unlink(missing_ok=True)
    draws = "1 draw" if options.draws == 1 else f"{options.draws} draws"
    print(f"wrote {options.out}: {len(table)} points, d = {dim}, {draws}, seed {seed}")
    print(certificate)
    return 0
