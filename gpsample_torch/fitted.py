"""The posterior of a fitted GPyTorch or BoTorch model. BoTorch is recognised by name, and never imported."""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import torch
from gpytorch import kernels, likelihoods
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ExactGP
from torch import Tensor, nn

from .posterior import Posterior
from .sampler import GPPriorSampler

_COMPARED = 8  # points
_AGREEMENT = 1e-3  # of the largest value; the model's own arithmetic may be float32


class _AffineMean(nn.Module):
    scale: Tensor
    shift: Tensor

    def __init__(self, mean: nn.Module, scale: Tensor, shift: Tensor) -> None:
        super().__init__()
        self.mean = mean
        self.register_buffer("scale", scale)
        self.register_buffer("shift", shift)

    def forward(self, x: Tensor) -> Tensor:
        return self.scale * self.mean(x) + self.shift


def _refusal(what: str) -> ValueError:
    return ValueError(f"from_gpytorch does not support {what}: build a GPPriorSampler, and call its condition")


@contextlib.contextmanager
def _evaluating(model: nn.Module) -> Iterator[None]:
    """In which a BoTorch model holds its points transformed."""
    training = model.training
    try:
        if training:
            model.eval()
        yield
    finally:
        if training:
            model.train()


def _require_supported(model: Any) -> None:
    if not isinstance(model, ExactGP):
        raise _refusal(f"{type(model).__name__}, which is no ExactGP")
    if type(model.likelihood) not in (likelihoods.GaussianLikelihood, likelihoods.FixedNoiseGaussianLikelihood):
        raise _refusal(type(model.likelihood).__name__)
    if model.train_inputs is None or len(model.train_inputs) != 1:
        raise _refusal("a model without exactly one tensor of training inputs")
    if getattr(model, "num_outputs", 1) != 1:
        raise _refusal(f"a model of {model.num_outputs} outputs")
    if not (hasattr(model, "mean_module") and hasattr(model, "covar_module")):
        raise _refusal(f"{type(model).__name__}, which has no mean_module and covar_module")
    for part in model.covar_module.modules():
        if isinstance(part, kernels.InducingPointKernel):
            raise _refusal("InducingPointKernel, whose predictions are not the exact posterior's")


@torch.no_grad()
def _require_plain_forward(model: Any, x: Tensor) -> None:
    x = x[..., :_COMPARED, :]
    prior = model.forward(x)
    if type(prior) is MultivariateNormal:
        pairs = (prior.mean, model.mean_module(x)), (prior.covariance_matrix, model.covar_module(x).to_dense())
        if all((own - plain).abs().max() <= _AGREEMENT * plain.abs().max() for own, plain in pairs):
            return
    raise _refusal(f"{type(model).__name__}, whose forward does more than apply its mean_module and covar_module")


def _input_transform(model: Any) -> nn.Module | None:
    if (transform := getattr(model, "input_transform", None)) is None:
        return None
    for part in transform.modules():
        if getattr(part, "is_one_to_many", False):
            raise _refusal(f"the input transform {type(part).__name__}, which makes several points of one")
    return copy.deepcopy(transform).double().eval()


def _outcome_scale(model: Any) -> tuple[Tensor, Tensor] | None:
    """The deviation and the mean that the data were standardised by, as (*batch, 1)."""
    if (transform := getattr(model, "outcome_transform", None)) is None:
        return None
    if type(transform).__name__ != "Standardize":
        raise _refusal(f"the outcome transform {type(transform).__name__}, whose posterior may not be Gaussian")
    return transform.stdvs.detach().double()[..., 0], transform.means.detach().double()[..., 0]


def from_gpytorch(model: Any, **options: Any) -> Posterior:
    """The posterior of a fitted ExactGP or BoTorch SingleTaskGP, in the units of the data that it was given.

    It shares the model's kernel and mean. The data, the noise and the transforms are taken as they are now.
    `options` go to GPPriorSampler.
    """
    _require_supported(model)
    with _evaluating(model):
        (x,), y, transform, standardised = (
            model.train_inputs,
            model.train_targets,
            _input_transform(model),
            _outcome_scale(model),
        )
        _require_plain_forward(model, x)
    kernel, mean, noise = model.covar_module, model.mean_module, model.likelihood.noise.detach().double()
    if standardised:
        scale, shift = standardised
        kernel = kernels.ScaleKernel(
            kernel, batch_shape=scale.shape[:-1], outputscale_constraint=Positive(transform=None)
        )
        kernel.raw_outputscale = nn.Parameter(scale[..., 0] ** 2, requires_grad=False)
        mean, noise, y = _AffineMean(mean, scale, shift), noise * scale**2, scale * y + shift
    return Posterior(GPPriorSampler(kernel, noise, mean, **options), x, y, transform=transform)
