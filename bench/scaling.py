"""Plots the time and memory of one draw against n."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

from .measure import header, in_fresh_process, row
from .workloads import WORKLOADS, certified_draw, dense_draw

SIZES = [2048, 8192, 32768]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/scaling.png"))
    out = parser.parse_args().out
    figure = Figure(figsize=(10, 4), layout="constrained")
    time_axes, memory_axes = figure.subplots(1, 2, sharex=True)
    curves = [("dense Cholesky", dense_draw, "rough", [2048, 4096, 8192, 16384], {"color": "black", "linestyle": "--"})]
    curves += [
        (name, certified_draw, name, SIZES + [131072, 1_000_000] * (WORKLOADS[name].dim < 4), {}) for name in WORKLOADS
    ]
    header("workload", "n", "seconds", "GB added")
    for label, work, name, sizes, style in curves:
        seconds, sizes_added, _ = zip(*(in_fresh_process(work, name, n) for n in sizes), strict=True)
        for n, time, added in zip(sizes, seconds, sizes_added, strict=True):
            row(label, n, time, added / 1e9)
        time_axes.loglog(sizes, seconds, marker=".", label=label, **style)
        memory_axes.loglog(sizes, [added / 1e9 for added in sizes_added], marker=".", **style)
    time_axes.set(xlabel="n", ylabel="seconds, set-up included")
    memory_axes.set(xlabel="n", ylabel="GB added to the process")
    time_axes.legend()
    out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(out, dpi=100)
