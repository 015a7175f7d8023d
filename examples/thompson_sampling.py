"""Thompson sampling: each round draws the posterior at every candidate, and measures where a draw is highest."""

import sys
from pathlib import Path

import torch
from matplotlib.figure import Figure

from gpsample_torch import GPPriorSampler, Grid

NOISE, AT_ONCE = 1e-3, 4


def objective(x: torch.Tensor) -> torch.Tensor:
    """Three hills of different heights."""
    tops, heights = x.new_tensor([[0.2, 0.25], [0.75, 0.7], [0.3, 0.8]]), x.new_tensor([1.2, 2.0, 1.5])
    return (-torch.cdist(x, tops).square() / 0.04).exp() @ heights


def main(picture: Path, side: int = 128, rounds: int = 10) -> float:
    """Returns how far the best measured point falls short of the best candidate."""
    generator, grid = torch.Generator().manual_seed(0), Grid((side, side), dtype=torch.float64)
    sampler, candidates = GPPriorSampler("matern52", NOISE, lengthscale=0.2), grid.points
    x, y = candidates[:0], candidates[:0, 0]
    draws = sampler(grid, (AT_ONCE,), generator=generator)
    for _ in range(rounds):
        chosen = candidates[draws.flatten(1).argmax(1)]
        measured = objective(chosen) + NOISE**0.5 * torch.randn(AT_ONCE, dtype=torch.float64, generator=generator)
        x, y = torch.cat([x, chosen]), torch.cat([y, measured])
        posterior = sampler.condition(x, y).prepare(grid, draws=AT_ONCE)
        draws, certificate = posterior.draw((AT_ONCE,), generator=generator)

    figure = Figure(figsize=(10, 3.7), layout="constrained")
    fields = {"the objective": objective(candidates), "the posterior's mean": posterior.mean, "one draw": draws[0]}
    for axes, (title, field) in zip(figure.subplots(1, 3), fields.items(), strict=True):
        axes.imshow(field.view(side, side).T, origin="lower", extent=(0, 1, 0, 1), vmin=-1, vmax=2.2)
        axes.scatter(*x.T, c="white", edgecolors="black", s=18, clip_on=False)
        axes.set(title=title, xticks=[], yticks=[])
    figure.suptitle(f"{len(x)} measurements among {side**2:,} candidates; RMS error <= {certificate.rms_bound:.1g}")
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=80)
    return (objective(candidates).max() - objective(x).max()).item()


if __name__ == "__main__":
    print(f"shortfall {main(Path(sys.argv[1] if len(sys.argv) > 1 else 'thompson.png')):.3f}")
