"""The term sqrt(noise) * white, for the methods that draw the noise on its own."""

import torch
from torch import Tensor


def noise_gradient(noise: Tensor, cotangent: Tensor, white: Tensor) -> Tensor:
    """Of sum(cotangent * sqrt(noise) * white), taken as 0 where the noise is."""
    return (cotangent * white).sum(-2, keepdim=True) * torch.where(noise > 0, 0.5 * noise.rsqrt(), 0)
