"""The processor's arithmetic peak: a loop of AVX-512 multiply-adds that touches no memory."""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch

_SUMS = [f"sum{index}" for index in range(12)]  # enough independent ones to hide the latency on two ports
_STEP = " ".join(f'__asm__ volatile("vfmadd231pd %1, %1, %0" : "+v"({name}) : "v"(half));' for name in _SUMS)
_SOURCE = f"""
#include <immintrin.h>
void spin(long steps, int threads) {{
#pragma omp parallel num_threads(threads)
  {{
    __m512d half = _mm512_set1_pd(0.5), {", ".join(f"{name} = half" for name in _SUMS)};
    for (long step = 0; step < steps; ++step) {{
      {_STEP}
    }}
  }}
}}
"""


def multiply_adds(steps: int = 2**25) -> tuple[Callable[[], None], int]:
    """Work for all of torch's threads, and how many float64 multiply-adds it does."""
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "spin.so")
        command = ["cc", "-O3", "-mavx512f", "-fopenmp", "-shared", "-fPIC", "-x", "c", "-", "-o", library]
        subprocess.run(command, input=_SOURCE, text=True, check=True)
        spin = ctypes.CDLL(str(library)).spin
    threads = torch.get_num_threads()
    return lambda: spin(ctypes.c_long(steps), threads), 8 * len(_SUMS) * steps * threads
