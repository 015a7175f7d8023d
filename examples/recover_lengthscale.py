"""Recovers a lengthscale by gradient descent through the sampler, matching how fast draws vary."""

import torch

from gpsample_torch import GPPriorSampler

TRUTH = 0.15


def log_variogram(y: torch.Tensor) -> torch.Tensor:
    return torch.stack([(y[:, lag:] - y[:, :-lag]).square().mean() for lag in (2, 5, 10)]).log()


def main(steps: int = 120) -> float:
    torch.manual_seed(0)
    x = torch.linspace(0, 2, 200)
    observed = log_variogram(GPPriorSampler("matern52", noise=1e-3, lengthscale=TRUTH)(x, (512,)))

    log_lengthscale = torch.zeros((), requires_grad=True)
    optimiser = torch.optim.Adam([log_lengthscale], lr=0.1, betas=(0.7, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        y = GPPriorSampler("matern52", noise=1e-3, lengthscale=log_lengthscale.exp())(x, (64,))
        optimiser.zero_grad()
        (log_variogram(y) - observed).square().sum().backward()
        optimiser.step()
        schedule.step()
    return log_lengthscale.exp().item()


if __name__ == "__main__":
    print(f"recovered {main():.3f}; the truth is {TRUTH}")
