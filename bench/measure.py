"""Timing, peak memory and tables."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    start = time.perf_counter()
    result = work()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start, result


def best_times(*works: Callable[[], Any], rounds: int = 3, seconds: float = 0.0) -> list[float]:
    """The best time of each. They take turns, so that a slow spell of the machine hits all alike."""
    best, start, done = [float("inf")] * len(works), time.perf_counter(), 0
    while done < rounds or time.perf_counter() - start < seconds:
        best = [min(old, timed(work)[0]) for old, work in zip(best, works, strict=True)]
        done += 1
    return best


def warm_up(device: str = "cpu") -> None:
    """Starts the thread pool, and gives the scheduler time to spread it over the cores."""
    matrix = torch.ones(1000, 1000, dtype=torch.float64, device=device)
    best_times(lambda: matrix @ matrix, seconds=2)


def _resident(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def _profile(work: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[float, float, Any]:
    warm_up()
    before = _resident("VmRSS")
    seconds, result = timed(lambda: work(*arguments))
    return seconds, _resident("VmHWM") - before, result


def in_fresh_process(work: Callable[..., Any], *arguments: Any) -> tuple[float, float, Any]:
    """Seconds, the bytes that the work adds to the process at its peak, and the result. Linux only."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_profile, work, arguments).result()


def _cell(value: Any) -> str:
    return f"{float(f'{value:.3g}'):g}" if isinstance(value, float) else str(value)


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(_cell, cells)) + " |", flush=True)


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))
