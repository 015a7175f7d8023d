"""A prior whose set-up has been paid."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .autograd import attach, wants_gradient
from .certificate import Certificate, CertificationError
from .certificate.record import worst
from .checks import FINITE, Inspection, as_real_tensor, check_count
from .covariance.batches import Folding
from .planning.method import Choice, Route, Selection
from .planning.problem import Problem
from .runtime import memory

_LARGEST_NORMAL = 40.0  # beyond this the normal density is zero in float64


class Draw(NamedTuple):
    values: Tensor
    certificate: Certificate


class Specification(NamedTuple):
    """A checked snapshot of everything that defines a prior."""

    problem: Problem
    selection: Selection
    covariance_batch: tuple[int, ...]
    batch: tuple[int, ...]
    """That of the covariance, broadcast with the mean's."""
    mean: Tensor | None
    dtype: torch.dtype
    largest_mean: float = math.inf
    grid_shape: tuple[int, ...] | None = None


def outside_compiler(function: Callable[..., Any]) -> Callable[..., Any]:
    """A draw's control flow depends on its data, so torch.compile must call it, not trace it."""
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


def as_sample_shape(sample_shape: Sequence[int] | int) -> tuple[int, ...]:
    shape = tuple(sample_shape) if isinstance(sample_shape, Sequence) else (sample_shape,)
    for size in shape:
        check_count("each entry of sample_shape", size, least=0)
    return shape


def _base_size(route: Route) -> int:
    return route.base_size + (route.problem.trend.rank if route.problem.trend else 0)


def _draw_with_trend(route: Route, base: Tensor) -> Draw:
    """The trend takes the base samples after the route's."""
    if route.problem.trend is None:
        return _differentiable_draw(route, base if base.shape[-1] == route.base_size else base[..., : route.base_size])
    values, certificate = _differentiable_draw(route, base[..., : route.base_size])
    return Draw(
        values.baddbmm(base[..., route.base_size : _base_size(route)], route.problem.trend.features.mT), certificate
    )


def _differentiable_draw(route: Route, base: Tensor) -> Draw:
    problem = route.problem
    team, inputs = problem.covariance.team, (base, *route.inputs)
    keep = wants_gradient(inputs)
    with torch.no_grad():
        values, certificate, pullback = route.draw(base.detach().clone() if keep else base, keep)
        values = team.broadcast(values)
    if not keep:
        return Draw(values, certificate)

    def gradients(cotangent: Tensor, wanted: Sequence[bool]) -> list[Tensor | None]:
        team.require_same("gradients of the draw", [cotangent, wanted], cotangent.device)
        by_base, by_noise, by_covariance = pullback(cotangent.contiguous(), any(wanted[1:]))
        found = [(by_base() if wanted[0] else None) if callable(by_base) else by_base, by_noise, *(by_covariance or [])]
        found += [None] * (len(inputs) - len(found))
        return [g if g is None else team.broadcast(g) for g in found]

    return Draw(attach(values.clone(), gradients, inputs), certificate)


class Prior(Distribution):
    """The law of a GP at fixed points, as `GPPriorSampler.prepare` returns it.

    It is a snapshot: later changes to the sampler's parameters do not reach it.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    has_rsample = True

    def __init__(self, specification: Specification, routes: list[Choice]) -> None:
        self._specification, self._routes = specification, routes
        self._covariance = specification.problem.covariance
        event = specification.grid_shape or (self._covariance.n,)
        super().__init__(torch.Size(specification.batch), torch.Size(event), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        dims = len(self.event_shape)
        return constraints.real_vector if dims == 1 else constraints.independent(constraints.real, dims)

    def _on_grid(self, values: Tensor) -> Tensor:
        return values.unflatten(-1, self.event_shape) if self._specification.grid_shape else values

    @property
    def base_size(self) -> int:
        """How many standard normal numbers one draw takes, per batch item."""
        return max((_base_size(route) for route, _ in self._routes), default=self._covariance.n)

    @property
    def mean(self) -> Tensor:
        mean, dtype = self._specification.mean, self._specification.dtype
        mean = torch.zeros((), dtype=dtype, device=self._covariance.device) if mean is None else mean.to(dtype)
        return self._on_grid(mean.expand(*self.batch_shape, self._covariance.n))

    @property
    def variance(self) -> Tensor:
        total = self._covariance.diagonal() + self._specification.problem.noise
        if self._specification.problem.has_images and self._routes:
            total = torch.stack([route.variance for route, _ in self._routes])
        total = total.view(*self._specification.covariance_batch, self._covariance.n)
        return self._on_grid(total.to(self._specification.dtype).expand(*self.batch_shape, -1))

    def explain(self) -> str:
        """Which method was chosen and why, and what uses up its tolerance."""
        reasons = ["\n  ".join([reason, *map(str, route.ledgers)]) for route, reason in self._routes]
        reasons = reasons or ["there is nothing to draw"]
        return reasons[0] if len(reasons) == 1 else "\n".join(f"item {i}: {text}" for i, text in enumerate(reasons))

    def _flat(self, **changes: Any) -> "Prior":
        """With the same routes, and values that end in n."""
        return Prior(self._specification._replace(grid_shape=None, **changes), self._routes)

    def __repr__(self) -> str:
        return f"Prior(batch_shape={tuple(self.batch_shape)}, n={self._covariance.n}, base_size={self.base_size})"

    def rsample(
        self, sample_shape: Any = (), *, generator: torch.Generator | None = None, base_samples: Tensor | None = None
    ) -> Tensor:
        """(*sample_shape, *batch, n), differentiable."""
        return self.draw(sample_shape, generator=generator, base_samples=base_samples).values

    def sample(
        self, sample_shape: Any = (), *, generator: torch.Generator | None = None, base_samples: Tensor | None = None
    ) -> Tensor:
        """`rsample`, without a graph."""
        with torch.no_grad():
            return self.rsample(sample_shape, generator=generator, base_samples=base_samples)

    def draw(
        self, sample_shape: Any = (), *, generator: torch.Generator | None = None, base_samples: Tensor | None = None
    ) -> Draw:
        """`rsample`, with its certificate. Raises CertificationError if the tolerance cannot be met."""
        return outside_compiler(self._draw)(sample_shape, generator, base_samples)

    def _draw(self, sample_shape: Any, generator: torch.Generator | None, base_samples: Tensor | None) -> Draw:
        specification, team = self._specification, self._covariance.team
        if team.size == 1:
            base, largest = self._base_samples(as_sample_shape(sample_shape), generator, base_samples)
        else:
            base, largest = self._shared_base_samples(sample_shape, generator, base_samples)
        shape = (*base.shape[:-1], self._covariance.n)
        if math.prod(shape) == 0:
            values, certificate = base.new_zeros(shape), Certificate(0.0, 0.0, backend=self._covariance.backend.name)
        else:
            values, certificate = self._centred(base)
        if specification.mean is not None:
            values = values + specification.mean
        draw = Draw(self._on_grid(values.to(dtype=specification.dtype).contiguous()), certificate)
        self._require_finite(draw, largest)
        return draw

    def _require_finite(self, draw: Draw, largest_base_sample: float) -> None:
        """The device is read only if what the host knows cannot rule out an overflow or a NaN."""
        deviations = (math.inf if route.problem.trend else route.largest_deviation for route, _ in self._routes)
        deviation = max(deviations, default=0.0)
        reach = deviation * largest_base_sample * math.sqrt(self.base_size) + self._specification.largest_mean
        dtype, certificate = self._specification.dtype, draw.certificate
        finite = 2 * reach < torch.finfo(dtype).max or bool(draw.values.isfinite().all())
        if not (finite and math.isfinite(certificate.tv_bound + certificate.rms_bound)):
            raise CertificationError(
                f"the draw or its bound is not finite in {dtype}: give x a wider dtype, or lower the outputscale, "
                "the mean or the base samples; if those are moderate, run `gpsample check`"
            )

    def _centred(self, base: Tensor) -> Draw:
        folding = Folding(base.shape[:-1], self._specification.covariance_batch)
        flat = folding.fold(base)
        if len(self._routes) == 1:
            values, certificate = _draw_with_trend(self._routes[0][0], flat)
        else:
            items = zip(self._routes, flat.split(1), strict=True)
            draws = [_draw_with_trend(route, item) for (route, _), item in items]
            values, certificate = torch.cat([d.values for d in draws]), worst([d.certificate for d in draws])
        return Draw(folding.unfold(values), certificate)

    def _shared_base_samples(
        self, sample_shape: Any, generator: torch.Generator | None, given: Tensor | None
    ) -> tuple[Tensor, float]:
        team = self._covariance.team
        with team.sharing_errors(self._covariance.device):
            base, largest = self._base_samples(as_sample_shape(sample_shape), generator, given)
        team.require_same("sample shapes or base samples", [base.shape, given is not None and base], base.device)
        return team.broadcast(base) if given is None else base, largest

    def _base_samples(
        self, sample: tuple[int, ...], generator: torch.Generator | None, given: Tensor | None
    ) -> tuple[Tensor, float]:
        """The samples, and a bound on their size."""
        device, tail = self._covariance.device, (*self.batch_shape, self.base_size)
        if given is None:
            count = math.prod(sample) * math.prod(self.batch_shape)
            memory.require(
                8 * count * (tail[-1] + 2 * self._covariance.n), device, f"{count:,} draws", "draw fewer at once"
            )
            if generator is not None and not isinstance(generator, torch.Generator):
                raise ValueError(f"generator must be a torch.Generator, got {generator!r}")
            return self._covariance.backend.standard_normal((*sample, *tail), device, generator), _LARGEST_NORMAL
        if generator is not None:
            raise ValueError("base_samples leave nothing to a generator: give one or the other")
        given = as_real_tensor("base_samples", given)
        leading = tuple(given.shape[: max(0, given.ndim - len(tail))])
        if given.shape != (*leading, *tail) or (sample and leading != sample):
            wanted = ", ".join(map(str, (*(sample or ["*sample"]), *tail)))
            raise ValueError(
                f"base_samples must have shape ({wanted}), ending in prior.base_size, got {tuple(given.shape)}"
            )
        inspection = Inspection(device)
        base = inspection.take("base_samples", given, FINITE)
        inspection.run_checks()
        return base, inspection.magnitudes.get("base_samples", 0.0)
