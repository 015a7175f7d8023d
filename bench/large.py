"""One draw with its set-up, beside dense float64 Cholesky. Each runs in a fresh process."""

import argparse

from .measure import header, in_fresh_process, row
from .workloads import WORKLOADS, certified_draw, dense_draw


def compare(names: list[str], n: int, peer_n: int) -> None:
    # Cholesky's work is the same for all. `rough` has no subnormals to slow it, so it is the kindest.
    peer, peer_size, _ = in_fresh_process(dense_draw, "rough", peer_n)
    row("dense Cholesky", f"{peer_n:,}", peer, 1, peer_size / 1e9, "")
    for name in names:
        seconds, size, certificate = in_fresh_process(certified_draw, name, n)
        row(name, f"{n:,}", seconds, peer / seconds, size / 1e9, certificate)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=32768)
    header("workload", "n", "seconds", "times faster", "GB added", "certificate")
    compare(list(WORKLOADS), parser.parse_args().n, parser.parse_args().n)
    seconds, size, certificate = in_fresh_process(certified_draw, "rough", 110_000)
    row("rough", "110,000", seconds, "", size / 1e9, certificate)
