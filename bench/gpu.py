"""Throughput on a GPU: the matvec beside KeOps, draws beside GPyTorch's CIQ and Cholesky, and small steps."""

import argparse

import torch

from . import matvec, peers, small
from .measure import warm_up

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--n", type=int, default=16384, help="for the draws; the matvec takes eight times as many")
    options = parser.parse_args()
    if options.device != "cpu" and not torch.cuda.is_available():
        parser.error("torch sees no GPU")
    warm_up(options.device)
    for dtype in (torch.float32, torch.float64):
        matvec.table(8 * options.n, options.device, dtype)
    peers.table(options.n, options.device)
    small.fresh_samplers(options.device)
