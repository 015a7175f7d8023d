"""Named and GPyTorch kernels, rewritten as the sums of products that the back ends fuse."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from gpytorch import kernels
from torch import Tensor

from ..backends.description import CONSTANT, LINEAR, MATERN12, MATERN32, MATERN52, MAX_FACTORS, RBF, RQ
from ..checks import NON_NEGATIVE, POSITIVE, Inspection

NAMED_KERNELS = {"rbf": RBF, "matern12": MATERN12, "matern32": MATERN32, "matern52": MATERN52}

# From distance in lengthscales to the back ends' base-2 features.
_LOG2E = 1 / math.log(2)
_STRETCH = {
    RBF: math.sqrt(_LOG2E / 2),
    MATERN12: _LOG2E,
    MATERN32: math.sqrt(3) * _LOG2E,
    MATERN52: math.sqrt(5) * _LOG2E,
}


class Piece(NamedTuple):
    """One factor. Batch dimensions are not yet broadcast."""

    kind: int
    features: Tensor  # (..., n, width)
    weight: Tensor  # (...)
    alpha: Tensor | None = None
    radius: Tensor | None = None
    """For periodic features, the size that their rounding errors scale with."""


Terms = list[list[Piece]]


class _NotFusedError(Exception):
    pass


def _centred(x: Tensor) -> Tensor:
    """Scaling raw coordinates would round away the gaps between points far from the origin."""
    return x - x[..., :1, :]


def _radial(kind: int, x: Tensor, lengthscale: Tensor, weight: Tensor) -> Piece:
    if lengthscale.ndim and (
        lengthscale.shape[-1] not in (1, x.shape[-1]) or lengthscale.shape[-2:-1] not in ((), (1,))
    ):
        raise ValueError(
            f"lengthscale has shape {tuple(lengthscale.shape)}, but x has d = {x.shape[-1]}: "
            "give a number, or the shape (d,) or (*batch, 1, 1 or d)"
        )
    return Piece(kind, _centred(x) * (lengthscale.reciprocal() * _STRETCH.get(kind, 1.0)), weight)


def named_terms(name: str, x: Tensor, lengthscale: Tensor, outputscale: Tensor) -> Terms:
    return [[_radial(NAMED_KERNELS[name], x, lengthscale, outputscale)]]


class _Translator:
    """One method for each GPyTorch class, with GPyTorch's own formulas."""

    def __init__(self, inspection: Inspection) -> None:
        self.inspection = inspection
        self.one = inspection.take("one", 1.0, POSITIVE)

    def terms(self, kernel: Any, x: Tensor, select: bool = True) -> Terms:
        # The exact class, since a subclass may override forward.
        if type(kernel) not in RULES or "forward" in vars(kernel):
            raise _NotFusedError
        if select and kernel.active_dims is not None:
            complaint = f"the kernel's active_dims do not fit x, which has d = {x.shape[-1]}"
            x = x.index_select(-1, self.inspection.take_indices(kernel.active_dims, x.shape[-1], complaint))
        if kernel.ard_num_dims not in (None, 1, x.shape[-1]):
            raise ValueError(
                f"the kernel has a lengthscale for {kernel.ard_num_dims} dimensions, but x has {x.shape[-1]}"
            )
        return RULES[type(kernel)](self, kernel, x)

    def value(self, kernel: Any, name: str, rule: str = POSITIVE) -> Tensor:
        """The constraint is applied in float64, so the result is that of kernel.double()."""
        raw = getattr(kernel, f"raw_{name}").double()
        return self.inspection.take(
            f"the kernel's {name}", getattr(kernel, f"raw_{name}_constraint").transform(raw), rule
        )

    def rbf(self, kernel: Any, x: Tensor) -> Terms:
        return [[_radial(RBF, x, self.value(kernel, "lengthscale"), self.one)]]

    def matern(self, kernel: Any, x: Tensor) -> Terms:
        kind = {0.5: MATERN12, 1.5: MATERN32, 2.5: MATERN52}[kernel.nu]
        return [[_radial(kind, x, self.value(kernel, "lengthscale"), self.one)]]

    def rq(self, kernel: Any, x: Tensor) -> Terms:
        alpha = self.value(kernel, "alpha")
        piece = _radial(RQ, x, self.value(kernel, "lengthscale") * (2 * alpha[..., None]).sqrt(), self.one)
        return [[piece._replace(alpha=alpha[..., 0])]]

    def periodic(self, kernel: Any, x: Tensor) -> Terms:
        """An RBF on the points of a circle, whose squared chord is 4 sin^2 of half the angle."""
        angles = _centred(x) * (math.tau / self.value(kernel, "period_length"))
        size = _STRETCH[RBF] * self.value(kernel, "lengthscale").rsqrt()
        radius = torch.linalg.vector_norm((2 * size * (1 + angles.abs())).detach(), dim=-1)
        return [[Piece(RBF, torch.cat([size * angles.cos(), size * angles.sin()], -1), self.one, radius=radius)]]

    def linear(self, kernel: Any, x: Tensor) -> Terms:
        return [[Piece(LINEAR, x * self.value(kernel, "variance", NON_NEGATIVE).sqrt(), self.one)]]

    def constant(self, kernel: Any, x: Tensor) -> Terms:
        weight = self.value(kernel, "constant", NON_NEGATIVE).reshape(kernel.batch_shape)
        return [[Piece(CONSTANT, x[..., :0], weight)]]

    def scale(self, kernel: Any, x: Tensor) -> Terms:
        # ScaleKernel takes over its base's active_dims, and calls its forward directly.
        scale, terms = self.value(kernel, "outputscale", NON_NEGATIVE), self.terms(kernel.base_kernel, x, select=False)
        return [[first._replace(weight=first.weight * scale), *rest] for first, *rest in terms]

    def sum(self, kernel: Any, x: Tensor) -> Terms:
        return [term for part in kernel.kernels for term in self.terms(part, x)]

    def product(self, kernel: Any, x: Tensor) -> Terms:
        parts = [self.terms(part, x) for part in kernel.kernels]
        if math.prod(map(len, parts)) > MAX_FACTORS:
            raise _NotFusedError
        return [[piece for term in choice for piece in term] for choice in itertools.product(*parts)]


RULES: dict[type, Callable[[_Translator, Any, Tensor], Terms]] = {
    kernels.RBFKernel: _Translator.rbf,
    kernels.MaternKernel: _Translator.matern,
    kernels.RQKernel: _Translator.rq,
    kernels.PeriodicKernel: _Translator.periodic,
    kernels.LinearKernel: _Translator.linear,
    kernels.ConstantKernel: _Translator.constant,
    kernels.ScaleKernel: _Translator.scale,
    kernels.AdditiveKernel: _Translator.sum,
    kernels.ProductKernel: _Translator.product,
}


def gpytorch_terms(kernel: Any, x: Tensor, inspection: Inspection) -> Terms | None:
    """None if some part of the kernel has no fused form."""
    try:
        terms = _Translator(inspection).terms(kernel, x)
    except _NotFusedError:
        return None
    return terms if 0 < sum(map(len, terms)) <= MAX_FACTORS else None
