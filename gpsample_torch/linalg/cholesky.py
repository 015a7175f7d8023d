"""The derivative of a Cholesky factor."""

import torch
from torch import Tensor


def cholesky_cotangent(upper: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """G with <G, dM> = sum_r left_r . L^-1 dL right_r for symmetric dM, where M = L L^T and L = upper^T."""
    inner = (left.mT @ right).tril_()
    inner.diagonal(dim1=-2, dim2=-1).mul_(0.5)
    inner = torch.linalg.solve_triangular(upper, inner, upper=True)
    return torch.linalg.solve_triangular(upper.mT, inner, upper=False, left=False)
