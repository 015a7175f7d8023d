"""Test a data set against the process it should come from. Exit status 0 means passed, 1 rejected."""

import argparse
from typing import Any

import numpy as np
import torch

from .. import validation
from ..files import dataset
from ..files.points import read_points
from ..posterior import Posterior
from ..sampler import DEFAULT_RMS, GPPriorSampler
from .arguments import device_of, model_of
from .options import MODEL_DEFAULTS
from .places import coordinates_of, given_observed


def _model(settings: dict[str, Any], record: dict[str, Any], device: torch.device) -> GPPriorSampler | Posterior:
    if not settings["observations"]:
        return model_of(settings, settings["dim"], device)
    observed = np.array(settings["observations"], dtype=np.float64, ndmin=2)
    reached = min(0.5, max(settings["rms"], record.get("certificate", {}).get("rms_bound", 0)))  # a default may yield
    sampler = model_of(settings | {"rms": reached}, settings["dim"], device)
    return given_observed(sampler, observed, settings, device)


def run(options: argparse.Namespace) -> int:
    device, path = device_of(options.device), dataset.record_path(options.file)
    if not options.file.is_file():
        raise ValueError(f"{options.file}: there is no such file")
    given = {name: value for name in (*MODEL_DEFAULTS, "dim") if (value := getattr(options, name)) is not None}
    given = {"kernel": "matern"} | given if "nu" in given else given | ({"nu": None} if "kernel" in given else {})
    record = dataset.read_record(path) if path.exists() else {}
    if not record and not {"dim", "kernel", "lengthscale", "noise"} <= given.keys():
        raise ValueError(f"there is no record {path}: restore it, or give --dim, --kernel, --lengthscale and --noise")
    settings = dataset.ADDED_IN_2 | MODEL_DEFAULTS | {"rms": DEFAULT_RMS} | record.get("settings", {}) | given
    kept = len(settings["keep"])
    table = dataset.read_numbers(options.file, kept) if kept else read_points(options.file).values
    dim = settings["dim"]
    if not 0 < dim < table.shape[1]:
        raise ValueError(f"{options.file} has {table.shape[1]} columns, which is not {dim} coordinates and then values")
    with options.file.open("rb") as file:
        if record and record.get("sha256") != dataset.digest_of(file):
            print(f"note: {options.file} has changed since its record was written, so the certificate is not for it")

    x, model = coordinates_of(table[:, :dim], settings, device), _model(settings, record, device)
    verdict = validation.validate(table[:, dim:].T, x, model, level=options.level, subset_size=options.subset_size)
    for chi_square, rate in zip(verdict.chi_squares, verdict.rejection_rates, strict=True):
        print(
            f"{verdict.subset_size} of {len(table)} points: whitened variance {chi_square.variance:.4f} "
            f"({chi_square.sigmas:+.1f} sigma); Cramer-von Mises at level 0.1 rejected {rate.rate:.0%} of "
            f"{rate.trials} draws (95% interval {rate.low:.0%} to {rate.high:.0%})"
        )
    print(f"{'passed' if verdict.passed else 'rejected'}: p = {verdict.p_value:.3g}, level {options.level:g}")
    return 0 if verdict.passed else 1
