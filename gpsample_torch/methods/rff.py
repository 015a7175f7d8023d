"""Random Fourier features, streamed so that the n-by-D matrix never exists."""

import math

import torch
from torch import Tensor

from ..backends.description import MATERN12, MATERN32, MATERN52, RBF, RQ
from ..bounds import rff_features
from ..certificate import (
    FAILURE_PROBABILITY,
    UNIT_ROUNDOFF,
    Certificate,
    CertificationError,
    summation_error,
    tv_of_perturbation,
)
from ..covariance.fused import FusedCovariance
from ..runtime import memory
from ..runtime.chunks import spans
from ..runtime.progress import progress_bar
from ..runtime.seeds import Stream, set_up_generator
from .options import RFF
from .problem import Gradients, Outcome, Problem, Route, noise_gradient

_SMOOTHNESS = {MATERN12: 0.5, MATERN32: 1.5, MATERN52: 2.5}
# Past these, the D that the lemma asks for is refused: any other method is cheaper by far.
_MOST_FEATURES, _MOST_EVALUATIONS = 2**25, 2**34


def _frequencies(kind: int, params: Tensor, count: int, dims: int, seed: int) -> Tensor:
    """From the spectral density, in turns per unit of feature. Each kernel is a scale mixture of Gaussians."""
    generator = set_up_generator(params.device, Stream.FREQUENCIES + seed)
    normal = params.new_empty(count, dims).normal_(generator=generator) / math.tau
    if kind == RBF:
        return normal * math.sqrt(2 * math.log(2))
    shape = params[1] if kind == RQ else params.new_full((), _SMOOTHNESS[kind])
    # torch.distributions takes no generator. This is the differentiable sampler behind its Gamma.
    gamma = torch._standard_gamma(shape.expand(count, 1), generator)
    return normal * ((2 * gamma).sqrt() if kind == RQ else math.log(2) * (2 * gamma).rsqrt())


class RFFRoute(Route):
    def __init__(self, problem: Problem, options: RFF) -> None:
        covariance, summary, n = problem.covariance, problem.summary, problem.covariance.n
        if not (isinstance(covariance, FusedCovariance) and covariance.is_radial and not covariance.periodic_radii):
            raise ValueError(
                "random Fourier features need a kernel with a known spectral density, which is one scaled RBF, "
                'Matérn or RQ kernel: use method="auto" for this one'
            )
        self.problem, self._covariance, self._seed = problem, covariance, options.seed
        self._scale = covariance.team.read(covariance.params[0, 0])
        self._features = options.features or self._features_from_lemma()
        self.base_size = self._features + n
        dims = covariance.points.shape[-1]
        memory.require(
            8 * self._features * (dims + 4), covariance.device, f"D = {self._features:,}", "use fewer features"
        )
        self._waves = self._draw_waves(covariance.params[0])

        # A phase is right to a few roundings of its largest term.
        sizes = (self._waves.abs() @ covariance.points[0].abs().amax(0)).mean()
        rounding = 2 * (math.tau * (dims + 6) * UNIT_ROUNDOFF * (covariance.team.read(sizes) + 1))
        rounding += 2 * summation_error(self._features)
        deviation = math.sqrt(8 * math.log(n / math.sqrt(FAILURE_PROBABILITY)) / self._features)
        tv = 1.0
        if not summary.noise_free:
            ratio = n * self._scale / summary.least_noise
            tv = min(1.0, deviation * ratio / math.sqrt(8) + tv_of_perturbation(rounding * ratio))
        if tv > problem.tv and not options.features:
            raise CertificationError(f'D = {self._features:,} reached a bound of {tv:.3g}: use method="auto"')
        rms = math.sqrt(min(2.0, (deviation + rounding) * math.sqrt(n)))
        self._certificate = Certificate(
            tv,
            rms,
            FAILURE_PROBABILITY,
            "rff",
            covariance.backend.name,
            rank=self._features,
            noise_free=summary.noise_free,
        )

    def _features_from_lemma(self) -> int:
        problem, n = self.problem, self.problem.covariance.n
        remedy = 'use method="auto", or RFF(features=D) to accept a weaker bound'
        if problem.summary.noise_free:
            raise CertificationError(f"with zero noise no number D of random features has a TV bound: {remedy}")
        scale = max(self._scale, 1e-300)
        needed = rff_features(n, problem.summary.least_noise, problem.tv, FAILURE_PROBABILITY, outputscale=scale)
        if needed > _MOST_FEATURES or needed * n > _MOST_EVALUATIONS:
            raise CertificationError(
                f"tv={problem.tv:g} needs D = {needed} ({needed:.2g}) random features, which is out of reach: {remedy}"
            )
        return needed + 2 * math.ceil(needed * 1e-4)  # room for the rounding term

    def _draw_waves(self, params: Tensor) -> Tensor:
        kind, dims = self._covariance.factors[0].kind, self._covariance.points.shape[-1]
        return _frequencies(kind, params, self._features // 2, dims, self._seed)

    def draw(self, base: Tensor, keep: bool) -> Outcome:
        covariance, noise, team, n = self._covariance, self.problem.noise, self._covariance.team, self._covariance.n
        weights, white = base[0, :, : self._features], base[0, :, self._features :]
        if len(weights) == 1:  # a cos + b sin is one shifted cosine
            cosines, sines = weights.chunk(2, -1)
            waves, phases, amplitudes = self._waves, torch.atan2(-sines, cosines)[0] / math.tau, cosines.hypot(sines)
        else:
            waves, amplitudes = self._waves.repeat(2, 1), weights
            phases = torch.cat([waves.new_zeros(len(self._waves)), waves.new_full((len(self._waves),), -0.25)])
        points = covariance.points[0, team.share(n)]
        sums = points.new_empty(len(weights), len(points))
        with progress_bar(self.problem.progress, "random features") as report:
            for span in spans(len(points), max(4096, 2**33 // (len(waves) * (16 + len(weights))))):
                sums[:, span] = covariance.backend.cosine_matvec(points[span], waves, phases, amplitudes)
                report(span.stop / len(points))
        sums = team.all_gather(sums, n)
        gain = math.sqrt(2 * self._scale / self._features)

        def pullback(cotangent: Tensor, everything: bool) -> Gradients:
            cotangent = cotangent[0]
            by_weights, by_points, by_waves = self._pull_sums(weights, gain * cotangent)
            by_base = torch.cat([by_weights, cotangent * noise.sqrt()], -1)[None]
            by_params = torch.zeros_like(covariance.params)
            if covariance.factors[0].kind == RQ:
                with torch.enable_grad():
                    params = covariance.params.detach().requires_grad_()
                    (by_params,) = torch.autograd.grad(self._draw_waves(params[0]), params, by_waves)
            by_params[0, 0] = (cotangent * sums).sum() * (gain / (2 * self._scale) if self._scale else 0)
            return Gradients(by_base, noise_gradient(noise, cotangent, white), [by_points[None], by_params])

        return Outcome(torch.addcmul(gain * sums, white, noise.sqrt())[None], self._certificate, pullback)

    def _pull_sums(self, weights: Tensor, cotangent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        points, waves = self._covariance.points[0], self._waves
        pairs = weights.unflatten(-1, (2, -1))
        by_pairs, by_points, by_waves = pairs.new_zeros(pairs.shape), torch.zeros_like(points), torch.zeros_like(waves)
        for i in spans(len(points), 512):
            for w in spans(len(waves), 512):
                angles = (points[i] @ waves[w].T).mul_(math.tau)
                cosines, sines, here = angles.cos(), angles.sin(), cotangent[:, i]
                by_pairs[:, 0, w] += here @ cosines
                by_pairs[:, 1, w] += here @ sines
                by_angles = math.tau * (here.T @ pairs[:, 1, w] * cosines - here.T @ pairs[:, 0, w] * sines)
                by_points[i] += by_angles @ waves[w]
                by_waves[w] += by_angles.T @ points[i]
        return by_pairs.flatten(1), by_points, by_waves
