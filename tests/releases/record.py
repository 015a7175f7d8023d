"""Writes what users can store with a release, as test data for all later ones.

Run it on a checkout of the release:  PYTHONPATH=CHECKOUT python tests/releases/record.py CHECKOUT FOLDER
"""

import contextlib
import dataclasses
import inspect
import io
import json
import pickle
import re
import sys
from pathlib import Path

import gpytorch
import torch

import gpsample_torch
from gpsample_torch import GPPriorSampler, methods
from gpsample_torch.cli import main

DATA_SETS = {
    "draws.npy": "--n 40 --dim 3 --kernel matern52 --lengthscale 0.5,1,2 --noise 0.01 --draws 2 --seed 1",
    "draws.csv": "--n 40 --dim 2 --kernel matern12 --lengthscale 0.3 --method ciq --draws 3 --seed 2",
}


def points():
    return torch.linspace(0, 9, 48, dtype=torch.float64).view(24, 2).sin()


def samplers(scale=1.0):
    """One for each method and each way to give a setting. Another `scale` gives other values in the same places."""
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5, ard_num_dims=2))
    kernel.base_kernel.lengthscale, kernel.outputscale = torch.tensor([0.4, 0.7]) * scale, 2 * scale
    mean = gpytorch.means.ConstantMean()
    mean.constant = 3 * scale
    noise, lengthscale = torch.linspace(0.01, 0.1, 24) * scale, torch.nn.Parameter(torch.tensor([0.3, 0.6]) * scale)
    return {
        "numbers": GPPriorSampler("rbf", 0.1 * scale, 2 * scale, lengthscale=0.3 * scale, outputscale=4 * scale),
        "tensors": GPPriorSampler("matern12", noise, noise + 1, lengthscale=lengthscale, method=methods.Cholesky()),
        "gpytorch": GPPriorSampler(kernel, 0.05 * scale, mean, tv=0.02, method="ciq", backend="torch"),
        "lowrank": GPPriorSampler("rbf", lengthscale=scale, rms=1e-3, method=methods.LowRank(24), progress=False),
        "ciq": GPPriorSampler("matern32", 0.1 * scale, method=methods.CIQ("vecchia", 4, 12, None, 0.4, 8, "float64")),
        "lanczos": GPPriorSampler("matern52", 0.1 * scale, method=methods.Lanczos("nystrom", "sqrt")),
        "rff": GPPriorSampler("rbf", 0.1 * scale, method=methods.RFF(64, seed=3)),
    }


def describe(thing):
    """What a program can rely on: a function's parameters, or a record's fields."""
    if not callable(thing) or (
        inspect.isclass(thing) and issubclass(thing, Exception | torch.distributions.Distribution)
    ):
        return []
    parameters = inspect.signature(thing).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def public_names():
    members = {"GPPriorSampler": ["forward", "prepare"]}
    members["Prior"] = ["rsample", "sample", "draw", "base_size", "mean", "variance", "explain"]
    for name in gpsample_torch.__all__:
        yield name
        yield from (f"{name}.{m}" for m in members.get(name, getattr(getattr(gpsample_torch, name), "__all__", [])))


def look_up(name):
    thing = gpsample_torch
    for part in name.split("."):
        thing = getattr(thing, part)
    return thing


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as usage, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", usage.getvalue())))


def record(checkout, folder):
    folder.mkdir(exist_ok=True)
    made = samplers()
    priors = {name: sampler.prepare(points()) for name, sampler in made.items()}
    laws = {
        name: (p.mean.detach().clone(), gpsample_torch.validation.implied_covariance(p)) for name, p in priors.items()
    }
    certificate = priors["ciq"].draw().certificate
    torch.save({name: sampler.state_dict() for name, sampler in made.items()}, folder / "state_dicts.pt")
    torch.save(laws, folder / "laws.pt")
    (folder / "samplers.pickle").write_bytes(pickle.dumps(made))
    (folder / "certificate.pickle").write_bytes(pickle.dumps((certificate, dataclasses.asdict(certificate))))
    for name, options in DATA_SETS.items():
        assert main(["sample", *options.split(), "--out", str(folder / name)]) == 0
    interface = {
        "names": {name: describe(look_up(name)) for name in public_names()},
        "flags": {command: flags(command) for command in ("sample", "plan", "validate")},
        "examples": re.findall(r"```python\n(.*?)```", (checkout / "docs/api.md").read_text(), re.DOTALL),
    }
    (folder / "interface.json").write_text(json.dumps(interface) + "\n")


if __name__ == "__main__":
    record(*map(Path, sys.argv[1:]))
