"""A small network learns to interpolate, from GP draws that are new at every step."""

import torch
from torch import nn

from gpsample_torch import GPPriorSampler

BATCH, CONTEXT = 64, 8


def main(steps: int = 400) -> float:
    """Returns the final squared error. Always predicting zero would give 1."""
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(2 * CONTEXT, 64), nn.GELU(), nn.Linear(64, 64), nn.GELU(), nn.Linear(64, 1))
    optimiser = torch.optim.Adam(network.parameters(), lr=3e-3)
    losses = []
    for _ in range(steps):
        context = (2 * torch.rand(BATCH, CONTEXT) - 1).sort().values
        x = torch.cat([context, torch.zeros(BATCH, 1)], 1)[..., None]
        lengthscale = 0.3 + 0.5 * torch.rand(BATCH, 1, 1)
        y = GPPriorSampler("rbf", noise=4e-4, lengthscale=lengthscale)(x)

        prediction = network(torch.cat([context, y[:, :-1]], 1))[:, 0]
        loss = (prediction - y[:, -1]).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    return sum(losses[-20:]) / 20


if __name__ == "__main__":
    print(f"squared error at x = 0: {main():.3f}")
