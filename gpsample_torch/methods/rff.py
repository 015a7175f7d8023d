"""y = sqrt(2 s / D) sum_j (a_j cos(w_j . x) + b_j sin(w_j . x)) + sqrt(noise) v, for outputscale s and D features.

The w_j come from the kernel's spectral density. The features are streamed, so the n-by-D matrix never exists.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..backends.description import MATERN_ORDERS, RBF, RQ
from ..bounds import rff_features
from ..certificate import CertificationError
from ..certificate.ledger import Ledger
from ..certificate.record import FAILURE_PROBABILITY
from ..certificate.rounding import UNIT_ROUNDOFF, summation_error
from ..certificate.terms import Term, nuclear_norm
from ..checks import check_optional_counts
from ..covariance.fused import FusedCovariance
from ..planning.method import Gradients, Method, Outcome, Route
from ..planning.probes import Probes
from ..planning.problem import Problem
from ..runtime import memory
from ..runtime.chunks import spans
from ..runtime.decisions import Decisions
from ..runtime.seeds import Stream, set_up_generator
from .noise import noise_gradient

# Past these, the D that the lemma asks for is refused: any other method is cheaper by far.
_MOST_FEATURES, _MOST_EVALUATIONS = 2**25, 2**34
_MOST_TURNS = 2.0**50  # of a phase, past which it has no fraction
_TILE = 512  # points by waves, in the backward pass
_ROOM_FOR_ROUNDING = 2e-4  # more features than the lemma asks for, as a share
_HEAVIEST = 2  # an importance weight is clipped here


@dataclass(frozen=True)
class RFF(Method):
    """Random Fourier features."""

    features: int | None = None
    """An even number, half sines and half cosines. Fixes the fidelity; by default it comes from the lemma."""
    seed: int = 0
    """Picks the frequencies, which all draws of one prior share."""

    def __post_init__(self) -> None:
        check_optional_counts(self, features=2, seed=0)
        if self.features is not None and self.features % 2:
            raise ValueError(f"features must be even, as sines and cosines come in pairs, got {self.features}")

    def set_up(self, problem: Problem, probes: Probes) -> Route:
        return RFFRoute(problem, self, probes.decisions)


def _frequencies(kind: int, order: float, params: Tensor, normal: Tensor, generator: torch.Generator) -> Tensor:
    """From the spectral density, in turns per unit of feature. Each kernel is a scale mixture of Gaussians."""
    count, normal = len(normal), normal / math.tau
    if kind == RBF:
        return normal * math.sqrt(2 * math.log(2))
    shape = params[1] if kind == RQ else params.new_full((), MATERN_ORDERS.get(kind, order))
    # torch.distributions takes no generator. This is the differentiable sampler behind its Gamma.
    gamma = torch._standard_gamma(shape.expand(count, 1), generator)
    return normal * ((2 * gamma).sqrt() if kind == RQ else math.log(2) * (2 * gamma).rsqrt())


def _clipping_bias(stretch: list[float]) -> float:
    """Over the outputscale. For importance weights w, E (w - 2)+ <= E (w - 1)^2 / 4."""
    if not all(own**2 < 2 for own in stretch):
        raise CertificationError("the lengthscale has shrunk too far for its frequencies")
    return (math.prod(1 / (own * math.sqrt(2 - own**2)) for own in stretch) - 1) / 4


class RFFRoute(Route):
    """Where features have stretched since an earlier prior, the waves stay as they were among the points.

    They then come from another density than the kernel's, which importance weights make up for.
    """

    def __init__(self, problem: Problem, options: RFF, decisions: Decisions) -> None:
        covariance, n = problem.covariance, problem.covariance.n
        if not (isinstance(covariance, FusedCovariance) and covariance.is_radial and not covariance.is_periodic):
            raise ValueError(
                "random Fourier features need a kernel with a known spectral density, which is one scaled RBF, "
                'Matérn or RQ kernel: use method="auto" for this one'
            )
        self.problem, self._covariance, self._seed = problem, covariance, options.seed
        self._scale = covariance.read(covariance.params[0, 0])
        self._features = decisions.make("features", lambda: options.features or self._features_from_lemma())
        self.base_size = self._features + n
        dims = covariance.points.shape[-1]
        memory.require(
            8 * self._features * (dims + 4), covariance.device, f"D = {self._features:,}", "use fewer features"
        )
        extents = covariance.read(covariance.points[0].abs().amax(0))
        earlier = decisions.make("extents", lambda: extents) if options.features else extents
        if len(earlier) != dims:
            raise CertificationError("the points have other dimensions")
        self._stretch = [new / old if new and old else 1.0 for new, old in zip(extents, earlier, strict=True)]
        self._waves, self._importance = self._draw_waves(covariance.params[0])
        ledger = self._ledger()
        if not (ledger.holds or options.features):
            raise ledger.refusal(f"D = {self._features:,}", 'use method="auto"')
        self.ledgers = [ledger]
        self._certificate = ledger.certificate(
            failure_probability=FAILURE_PROBABILITY, method="rff", backend=covariance.backend.name, rank=self._features
        )

    def _ledger(self) -> Ledger:
        """Both errors are bounds on every entry, over the outputscale. The features' is Hoeffding's."""
        covariance, summary = self._covariance, self.problem.summary
        n, dims = covariance.points.shape[1:]
        # A phase is right to a few roundings of its largest term.
        phases = self._waves.abs() @ covariance.points[0].abs().amax(0) + 1
        turns, most = covariance.read(torch.stack([phases.mean(), phases.max()]))
        if not most < _MOST_TURNS:
            raise CertificationError('the kernel is too rough for random features in float64: use method="auto"')
        rounding = 2 * (math.tau * (dims + 6) * UNIT_ROUNDOFF * turns + summation_error(self._features))
        deviation = math.sqrt(8 * math.log(n / math.sqrt(FAILURE_PROBABILITY)) / self._features)
        heaviest = 1 if self._importance is None else _HEAVIEST
        deviation, rounding = heaviest * deviation + _clipping_bias(self._stretch), heaviest * rounding
        most_nuclear = 1.0 + heaviest  # two covariances are no further apart than the sum of their traces
        whitened = n * self._scale / summary.least_noise if summary.least_noise else math.inf
        nuclear = min(most_nuclear, nuclear_norm(deviation, n))
        return self.problem.ledger.plus(
            Term("features", nuclear=nuclear, tv=deviation * whitened / math.sqrt(8)),
            Term("rounding", rounding * whitened, min(most_nuclear - nuclear, nuclear_norm(rounding, n))),
        )

    def _features_from_lemma(self) -> int:
        problem, n = self.problem, self.problem.covariance.n
        remedy = 'use method="auto", or RFF(features=D) to accept a weaker bound'
        if problem.summary.least_noise == 0:
            raise CertificationError(f"with zero noise no number D of random features has a TV bound: {remedy}")
        scale, tv = max(self._scale, 1e-300), problem.with_noise.tolerance
        needed = rff_features(n, problem.summary.least_noise, tv, FAILURE_PROBABILITY, outputscale=scale)
        if needed > _MOST_FEATURES or needed * n > _MOST_EVALUATIONS:
            raise CertificationError(
                f"tv={tv:g} needs D = {needed} ({needed:.2g}) random features, which is out of reach: {remedy}"
            )
        return needed + 2 * math.ceil(needed * _ROOM_FOR_ROUNDING / 2)

    def _draw_waves(self, params: Tensor) -> tuple[Tensor, Tensor | None]:
        """And the root of each feature's importance weight, unless all are one."""
        generator, importance = set_up_generator(params.device, Stream.FREQUENCIES + self._seed), None
        normal = params.new_empty(self._features // 2, len(self._stretch)).normal_(generator=generator)
        if any(own != 1 for own in self._stretch):
            drawn, normal = normal, normal / normal.new_tensor(self._stretch)
            ratios = (drawn.square() - normal.square()).sum(1).div_(2).exp_() / math.prod(self._stretch)
            importance = ratios.clamp_(max=_HEAVIEST).sqrt_().repeat(2)
        return _frequencies(
            self._covariance.factors[0].kind, self._covariance.order, params, normal, generator
        ), importance

    def _weighted(self, weights: Tensor) -> Tensor:
        return weights if self._importance is None else weights * self._importance

    def draw(self, base: Tensor, keep: bool) -> Outcome:
        covariance, noise = self._covariance, self.problem.noise
        weights, white = self._weighted(base[0, :, : self._features]), base[0, :, self._features :]
        if len(weights) == 1:  # a cos + b sin is one shifted cosine
            cosines, sines = weights.chunk(2, -1)
            waves, phases, amplitudes = self._waves, torch.atan2(-sines, cosines)[0] / math.tau, cosines.hypot(sines)
        else:
            waves, amplitudes = self._waves.repeat(2, 1), weights
            phases = torch.cat([waves.new_zeros(len(self._waves)), waves.new_full((len(self._waves),), -0.25)])
        sums = covariance.cosine_sums(waves, phases, amplitudes)
        gain = math.sqrt(2 * self._scale / self._features)

        def pullback(cotangent: Tensor, everything: bool) -> Gradients:
            cotangent = cotangent[0]
            by_weights, by_points, by_waves = self._pull_sums(weights, gain * cotangent)
            by_base = torch.cat([self._weighted(by_weights), cotangent * noise.sqrt()], -1)[None]
            by_params = torch.zeros_like(covariance.params)
            if covariance.factors[0].kind == RQ:
                with torch.enable_grad():
                    params = covariance.params.detach().requires_grad_()
                    (by_params,) = torch.autograd.grad(self._draw_waves(params[0])[0], params, by_waves)
            by_params[0, 0] = (cotangent * sums).sum() * (gain / (2 * self._scale) if self._scale else 0)
            return Gradients(by_base, noise_gradient(noise, cotangent, white), [by_points[None], by_params])

        return Outcome(torch.addcmul(gain * sums, white, noise.sqrt())[None], self._certificate, pullback)

    def _pull_sums(self, weights: Tensor, cotangent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        points, waves = self._covariance.points[0], self._waves
        pairs = weights.unflatten(-1, (2, -1))
        by_pairs, by_points, by_waves = pairs.new_zeros(pairs.shape), torch.zeros_like(points), torch.zeros_like(waves)
        for i in spans(len(points), _TILE):
            for w in spans(len(waves), _TILE):
                angles = (points[i] @ waves[w].T).mul_(math.tau)
                cosines, sines, here = angles.cos(), angles.sin(), cotangent[:, i]
                by_pairs[:, 0, w] += here @ cosines
                by_pairs[:, 1, w] += here @ sines
                by_angles = math.tau * (here.T @ pairs[:, 1, w] * cosines - here.T @ pairs[:, 0, w] * sines)
                by_points[i] += by_angles @ waves[w]
                by_waves[w] += by_angles.T @ points[i]
        return by_pairs.flatten(1), by_points, by_waves
