"""One random-feature draw beside a tiled torch version, in float64."""

import torch

from gpsample_torch.methods import RFF

from .measure import header, in_fresh_process, row
from .workloads import WORKLOADS, certified_draw

FEATURES = 4096


def tiled(n: int) -> None:
    x = WORKLOADS["smooth"].points(n)
    waves, weights = torch.randn(2, FEATURES // 2, dtype=x.dtype), torch.randn(2, FEATURES // 2, dtype=x.dtype)
    y = WORKLOADS["smooth"].noise ** 0.5 * torch.randn(n, dtype=x.dtype)
    for rows, target in zip(x.split(64), y.split(64), strict=True):  # tiles that stay in the cache
        angles = rows @ waves
        target += (angles.cos() @ weights[0] + angles.sin_() @ weights[1]) * (2 / FEATURES) ** 0.5


if __name__ == "__main__":
    header("n", "ours, s", "tiled torch, s", "ratio", "MB added")
    for size in (250_000, 1_000_000):
        mine, added, _ = in_fresh_process(certified_draw, "smooth", size, RFF(FEATURES))
        peer, _, _ = in_fresh_process(tiled, size)
        row(f"{size:,}", mine, peer, peer / mine, added / 1e6)
