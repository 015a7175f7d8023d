"""Kernel matrices from direct differences in extended precision, where GPyTorch's own have too few digits."""

import copy
import functools
import math

import numpy as np
import torch
from gpytorch import kernels

PI = np.longdouble("3.14159265358979323846264338327950288")


def _wide(tensor):
    return tensor.detach().cpu().numpy().astype(np.longdouble)


def _piecewise(r, dims, q):
    j = dims // 2 + q + 1
    polynomial = kernels.piecewise_polynomial_kernel._get_cov(torch.from_numpy(np.minimum(r, 1).astype(float)), j, q)
    return np.maximum(1 - r, 0) ** (j + q) * np.asarray(polynomial)


def _stationary(kernel, gaps):
    def distance(scale):
        return np.sqrt(((gaps / _wide(scale).reshape(-1)) ** 2).sum(-1))

    if isinstance(kernel, kernels.CosineKernel):
        return np.cos(PI * distance(kernel.period_length))
    if isinstance(kernel, kernels.PeriodicKernel):
        sines = np.sin(PI * gaps / _wide(kernel.period_length)[0])
        return np.exp(-2 * (sines**2 / _wide(kernel.lengthscale)[0]).sum(-1))
    if isinstance(kernel, kernels.SpectralMixtureKernel):
        parts = zip(*map(_wide, (kernel.mixture_weights, kernel.mixture_scales, kernel.mixture_means)), strict=True)
        return sum(w * np.exp(-2 * (PI * gaps * s) ** 2) * np.cos(2 * PI * gaps * m) for w, s, m in parts).prod(-1)
    r = distance(kernel.lengthscale)
    if isinstance(kernel, kernels.RBFKernel):
        return np.exp(-r * r / 2)
    if isinstance(kernel, kernels.RQKernel):
        return np.exp(-_wide(kernel.alpha) * np.log1p(r * r / (2 * _wide(kernel.alpha))))
    if isinstance(kernel, kernels.PiecewisePolynomialKernel):
        return _piecewise(r, gaps.shape[-1], kernel.q)
    p = np.sqrt(np.longdouble(2 * kernel.nu)) * r
    return {0.5: 1, 1.5: 1 + p, 2.5: 1 + p + p * p / 3}[kernel.nu] * np.exp(-p)


def _entries(kernel, x):
    if isinstance(kernel, kernels.ScaleKernel):
        return _wide(kernel.outputscale) * _entries(kernel.base_kernel, x)
    x = x if kernel.active_dims is None else x[:, kernel.active_dims.tolist()]
    if isinstance(kernel, kernels.AdditiveKernel | kernels.ProductKernel):
        combine = np.add if isinstance(kernel, kernels.AdditiveKernel) else np.multiply
        return functools.reduce(combine, (_entries(part, x) for part in kernel.kernels))
    if isinstance(kernel, kernels.ConstantKernel):
        return np.full((len(x), len(x)), _wide(kernel.constant).item(), np.longdouble)
    if isinstance(kernel, kernels.LinearKernel):
        return _wide(kernel.variance)[0] * x @ x.T
    if isinstance(kernel, kernels.PolynomialKernel):
        return (x @ x.T + _wide(kernel.offset)) ** kernel.power
    return _stationary(kernel, x[:, None] - x)


def exact(kernel, x, noise=0.0):
    """Of a kernel without a batch. A subclass is taken for its GPyTorch class."""
    x = x[:, None] if x.ndim == 1 else x
    return _entries(copy.deepcopy(kernel).double(), _wide(x.double())) + noise * np.eye(len(x), dtype=np.longdouble)


def _cholesky(matrix):
    lower = np.zeros_like(matrix)
    for j in range(len(matrix)):
        column = matrix[j:, j] - lower[j:, :j] @ lower[j, :j]
        lower[j:, j] = column / np.sqrt(column[0])
    return lower


def wide_pinsker(root, covariance):
    """`reference.pinsker`, with the whitening in extended precision."""
    lower, whitened = _cholesky(covariance), _wide(root)
    for i in range(len(lower)):
        whitened[i] = (whitened[i] - lower[i, :i] @ whitened[:i]) / lower[i, i]
    excess = np.linalg.eigvalsh((whitened @ whitened.T - np.eye(len(lower))).astype(float))
    terms = np.where(np.abs(excess) < 1e-5, excess**2 / 2, excess - np.log1p(np.maximum(excess, -1 + 1e-300)))
    return math.sqrt(terms.sum() / 4)


def rounded(matrix):
    return torch.from_numpy(matrix.astype(float))
