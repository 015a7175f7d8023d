"""Named and GPyTorch kernels, rewritten as the sums of products that the back ends fuse."""

import copy
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from gpytorch import constraints, kernels
from torch import Tensor

from ..backends.description import (
    CONSTANT,
    COSINE,
    LINEAR,
    MATERN,
    MATERN12,
    MATERN32,
    MATERN52,
    MATERN_ORDERS,
    MAX_FACTORS,
    RBF,
    RQ,
    SPECTRAL,
    WENDLAND,
)
from ..checks import FINITE, NON_NEGATIVE, POSITIVE, Inspection
from .exact_features import exact_features

NAMED_KERNELS = {"rbf": RBF, "matern12": MATERN12, "matern32": MATERN32, "matern52": MATERN52, "spherical": WENDLAND}
SHAPE_NAMES = {"matern": "nu", "rq": "alpha"}
KERNEL_NAMES = (*NAMED_KERNELS, *SHAPE_NAMES)

# From distance in lengthscales to the back ends' base-2 features.
_LOG2E = 1 / math.log(2)
STRETCH = {
    RBF: math.sqrt(_LOG2E / 2),
    MATERN12: _LOG2E,
    MATERN32: math.sqrt(3) * _LOG2E,
    MATERN52: math.sqrt(5) * _LOG2E,
}
_SPHERICAL = (2, 0.5, 0, 0)  # (1 - r)^2 (1 + r / 2)
_MOST_TASKS = 256  # each is a feature, so with more a kernel's own lookup is faster


class Piece(NamedTuple):
    """One factor. Batch dimensions are not yet broadcast."""

    kind: int
    features: Tensor  # (..., n, width)
    weight: Tensor  # (...)
    alpha: Tensor | None = None
    radius: Tensor | None = None
    """(..., n). For features that come from angles, the size that their rounding errors scale with."""
    constants: Tensor | None = None
    """(..., 4), the shape of a Wendland factor."""
    order: float = 0.0
    """Of a Matérn factor that has no kind of its own."""


Terms = list[list[Piece]]
TermsAt = Callable[[Tensor], Terms]


class _NotFusedError(Exception):
    pass


def _centred(x: Tensor) -> Tensor:
    """Scaling raw coordinates would round away the gaps between points far from the origin."""
    return x - x.narrow(-2, 0, min(1, x.shape[-2]))


def _radial(kind: int, x: Tensor, lengthscale: Tensor, weight: Tensor, order: float = 0.0) -> Piece:
    if lengthscale.ndim and (
        lengthscale.shape[-1] not in (1, x.shape[-1]) or lengthscale.shape[-2:-1] not in ((), (1,))
    ):
        raise ValueError(
            f"lengthscale has shape {tuple(lengthscale.shape)}, but x has d = {x.shape[-1]}: "
            "give a number, or the shape (d,) or (*batch, 1, 1 or d)"
        )
    if kind == MATERN:
        return Piece(kind, exact_features(x, math.sqrt(2 * order) * _LOG2E / lengthscale), weight, order=order)
    return Piece(kind, _centred(x) * (lengthscale.reciprocal() * STRETCH.get(kind, 1.0)), weight)


def _angle_radius(angles: Tensor) -> Tensor:
    """An angle is right to four roundings where a feature is to two, and its cosine adds one of its own."""
    return 2 * (1 + angles.detach().abs())


def _wendland_constants(dims: int, smoothness: int) -> tuple[float, ...]:
    """m, c1, c2 and c3. For q = 2, GPyTorch's c2 differs from the textbook's, so it is read from GPyTorch."""
    j, polynomial = dims // 2 + smoothness + 1, getattr(kernels.piecewise_polynomial_kernel, "_get_cov", None)
    if polynomial is None:
        raise _NotFusedError
    if smoothness == 2:
        return j + 2, j + 2, polynomial(1.0, j, 2) - (j + 3), 0
    if smoothness == 3:
        return j + 3, j + 3, (6 * j**2 + 36 * j + 45) / 15, (j**3 + 9 * j**2 + 23 * j + 15) / 15
    return j + smoothness, (j + 1) * smoothness, 0, 0


def _may_be_negative(constraint: Any) -> bool:
    return type(constraint) is not constraints.Positive and bool(constraint.lower_bound.min() < 0)


def _rational_quadratic(x: Tensor, lengthscale: Tensor, weight: Tensor, alpha: Tensor) -> Piece:
    stretched = lengthscale * (2 * (alpha[..., None, None] if alpha.ndim else alpha)).sqrt()
    return _radial(RQ, x, stretched, weight)._replace(alpha=alpha)


def named_terms(name: str, x: Tensor, lengthscale: Tensor, outputscale: Tensor, shape: Any = None) -> Terms:
    """`shape` is the number nu, or the tensor alpha."""
    if name == "rq":
        return [[_rational_quadratic(x, lengthscale, outputscale, shape)]]
    if name == "matern":
        kind = next((kind for kind, order in MATERN_ORDERS.items() if order == shape), MATERN)
        return [[_radial(kind, x, lengthscale, outputscale, shape)]]
    piece = _radial(NAMED_KERNELS[name], x, lengthscale, outputscale)
    if name != "spherical":
        return [[piece]]
    if x.shape[-1] > 3:
        raise ValueError(f'the spherical kernel is no covariance in {x.shape[-1]} dimensions: use "matern12" beyond 3')
    return [[piece._replace(constants=torch.stack([x.new_full((), value) for value in _SPHERICAL]))]]


def constrained(kernel: Any, name: str, rule: str, inspection: Inspection) -> Tensor:
    """The constraint is applied in float64, so the result is that of kernel.double()."""
    raw, constraint = getattr(kernel, f"raw_{name}").double(), getattr(kernel, f"raw_{name}_constraint")
    if type(constraint) is not constraints.Positive:  # its bounds take part in the arithmetic
        constraint = copy.deepcopy(constraint).double()
    return inspection.take(f"the kernel's {name}", constraint.transform(raw), rule)


def task_root(kernel: Any, inspection: Inspection) -> Tensor:
    """[F, diag(sqrt v)], a root of an IndexKernel's F F^T + diag(v)."""
    factor = inspection.take("the kernel's covar_factor", kernel.covar_factor, FINITE)
    return torch.cat([factor, constrained(kernel, "var", NON_NEGATIVE, inspection).sqrt().diag_embed()], -1)


class _Translator:
    """One method for each GPyTorch class, with GPyTorch's own formulas."""

    def __init__(self, inspection: Inspection) -> None:
        self.inspection, self._values = inspection, dict[tuple[int, str], Tensor]()
        self.has_own_rules = False
        """Whether a rule was added, whose features may be any function of the points."""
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
        self.has_own_rules |= not type(kernel).__module__.startswith("gpytorch.")
        return RULES[type(kernel)](self, kernel, x)

    def value(self, kernel: Any, name: str, rule: str = POSITIVE) -> Tensor:
        """Each is read once."""
        if (id(kernel), name) not in self._values:
            self._values[id(kernel), name] = constrained(kernel, name, rule, self.inspection)
        return self._values[id(kernel), name]

    def rbf(self, kernel: Any, x: Tensor) -> Terms:
        return [[_radial(RBF, x, self.value(kernel, "lengthscale"), self.one)]]

    def matern(self, kernel: Any, x: Tensor) -> Terms:
        kind = {0.5: MATERN12, 1.5: MATERN32, 2.5: MATERN52}[kernel.nu]
        return [[_radial(kind, x, self.value(kernel, "lengthscale"), self.one)]]

    def rq(self, kernel: Any, x: Tensor) -> Terms:
        return [
            [_rational_quadratic(x, self.value(kernel, "lengthscale"), self.one, self.value(kernel, "alpha")[..., 0])]
        ]

    def periodic(self, kernel: Any, x: Tensor) -> Terms:
        """An RBF on the points of a circle, whose squared chord is 4 sin^2 of half the angle."""
        angles = _centred(x) * (math.tau / self.value(kernel, "period_length"))
        size = STRETCH[RBF] * self.value(kernel, "lengthscale").rsqrt()
        radius = torch.linalg.vector_norm(size.detach() * _angle_radius(angles), dim=-1)
        return [[Piece(RBF, torch.cat([size * angles.cos(), size * angles.sin()], -1), self.one, radius=radius)]]

    def linear(self, kernel: Any, x: Tensor) -> Terms:
        return [[Piece(LINEAR, x * self.value(kernel, "variance", NON_NEGATIVE).sqrt(), self.one)]]

    def cosine(self, kernel: Any, x: Tensor) -> Terms:
        """cos(pi r / period). On a line that is cos a cos b + sin a sin b, which is known to be semidefinite."""
        turns = _centred(x) / (2 * self.value(kernel, "period_length"))
        if x.shape[-1] > 1:
            return [[Piece(COSINE, turns, self.one)]]
        angles = math.tau * turns
        return [
            [Piece(LINEAR, torch.cat([angles.cos(), angles.sin()], -1), self.one, radius=_angle_radius(angles)[..., 0])]
        ]

    def spectral_mixture(self, kernel: Any, x: Tensor) -> Terms:
        """The product over the axes of sum_q w_q exp(-2 (pi t s_q)^2) cos(2 pi t m_q), for the gap t on that axis."""
        if kernel.ard_num_dims != x.shape[-1]:
            raise ValueError(f"the kernel is for {kernel.ard_num_dims} dimensions, but x has {x.shape[-1]}")
        scales, means = (
            self.value(kernel, name, FINITE).movedim(-3, -1) for name in ("mixture_scales", "mixture_means")
        )
        amplitudes = self.value(kernel, "mixture_weights", NON_NEGATIVE).sqrt()[..., None, None, :]
        gaps = _centred(x)[..., None]  # (..., n, d, Q) from here on
        envelope, angles = gaps * (scales * (math.tau * STRETCH[RBF])), gaps * (means * math.tau)
        features = torch.cat([envelope, amplitudes * angles.cos(), amplitudes * angles.sin()], -1)
        radii = (envelope.detach().abs() + _angle_radius(angles)).amax(-1)
        axes = zip(features.unbind(-2), radii.unbind(-1), strict=True)
        return [[Piece(SPECTRAL, own, self.one, radius=radius) for own, radius in axes]]

    def polynomial(self, kernel: Any, x: Tensor) -> Terms:
        """(x . x' + offset)^power, as that many linear factors on the features (x, sqrt(offset))."""
        if kernel.power not in range(1, MAX_FACTORS + 1) or _may_be_negative(kernel.raw_offset_constraint):
            raise _NotFusedError
        root = self.value(kernel, "offset", NON_NEGATIVE).sqrt().view(*kernel.batch_shape, 1, 1)
        x, root = torch.broadcast_tensors(x, root)
        return [[Piece(LINEAR, torch.cat([x, root[..., :1]], -1), self.one)] * int(kernel.power)]

    def piecewise_polynomial(self, kernel: Any, x: Tensor) -> Terms:
        constants = torch.stack([self.one * value for value in _wendland_constants(x.shape[-1], kernel.q)])
        return [[_radial(WENDLAND, x, self.value(kernel, "lengthscale"), self.one)._replace(constants=constants)]]

    def index(self, kernel: Any, x: Tensor) -> Terms:
        """Entry (i, j) of the task covariance, as the dot product of rows i and j of its root."""
        tasks = kernel.covar_factor.shape[-2]
        if x.shape[-1] > 1 or tasks > _MOST_TASKS:
            raise _NotFusedError
        if (key := (id(kernel), "root")) not in self._values:
            self._values[key] = task_root(kernel, self.inspection)
        rows = self._values[key]
        complaint = (
            f"IndexKernel has {tasks} tasks, but its column of x is not within 0 to {tasks - 1}: check active_dims"
        )
        chosen = self.inspection.take_indices(x.flatten().long(), tasks, complaint).view(x.shape)
        return [[Piece(LINEAR, (chosen == torch.arange(tasks, device=x.device)).to(x.dtype) @ rows, self.one)]]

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
    kernels.CosineKernel: _Translator.cosine,
    kernels.SpectralMixtureKernel: _Translator.spectral_mixture,
    kernels.PolynomialKernel: _Translator.polynomial,
    kernels.PiecewisePolynomialKernel: _Translator.piecewise_polynomial,
    kernels.IndexKernel: _Translator.index,
    kernels.ConstantKernel: _Translator.constant,
    kernels.ScaleKernel: _Translator.scale,
    kernels.AdditiveKernel: _Translator.sum,
    kernels.ProductKernel: _Translator.product,
}


def gpytorch_terms(kernel: Any, x: Tensor, inspection: Inspection) -> tuple[Terms, TermsAt | None] | None:
    """And, for GPyTorch's own classes, a way to get them at other points.

    None if some part of the kernel has no fused form.
    """
    translator = _Translator(inspection)
    try:
        terms = translator.terms(kernel, x)
    except _NotFusedError:
        return None
    terms_at = None if translator.has_own_rules else functools.partial(translator.terms, kernel)
    return (terms, terms_at) if 0 < sum(map(len, terms)) <= MAX_FACTORS else None
