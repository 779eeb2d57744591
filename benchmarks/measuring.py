"""What the benchmarks share: the floor, a timer and a table row."""

import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
import psutil


@dataclass(frozen=True)
class Row:
    what: str
    measured: str
    target: str = ""
    met: bool = True

    def __str__(self) -> str:
        return (
            f"| {self.what} | {self.measured} | {self.target}{'' if self.met else ': **missed**'} |"
        )


def at_most(what: str, ratio: float, limit: float, of: str, detail: str = "") -> Row:
    detail = f" ({detail})" if detail else ""
    return Row(what, f"{ratio:.2f} × {of}{detail}", f"≤ {limit:g} ×", 0 < ratio <= limit)


def fastest(*jobs: Callable[[], Any], repeats: int = 7) -> list[float]:
    """Each job's best time in seconds. They take turns, so that all meet the same machine."""
    best = [float("inf")] * len(jobs)
    for _ in range(repeats):
        for index, job in enumerate(jobs):
            began = time.perf_counter()
            job()
            best[index] = min(best[index], time.perf_counter() - began)
    return best


def cached(events: Any) -> Any:
    """A fresh copy, which lies in the CPU's cache. As bytes, since records are copied by field."""
    return events.view(np.uint8).copy().view(events.dtype)


@numba.njit(error_model="numpy")
def _kalman(t: Any, x: Any, y: Any, noise: float) -> tuple[float, float]:
    variance, mean_x, mean_y = 1.0, x[0], y[0]
    for index in range(1, len(t)):
        variance += t[index] - t[index - 1]
        gain = variance / (variance + noise)
        mean_x += gain * (x[index] - mean_x)
        mean_y += gain * (y[index] - mean_y)
        variance = noise * gain
    return mean_x, mean_y


def floor_on(events: Any) -> Callable[[], Any]:
    """The floor: one compiled scalar Kalman filter that keeps only its last estimate."""
    columns = events["t"] * 1e-9, events["x"].astype(np.float64), events["y"].astype(np.float64)
    return lambda: _kalman(*columns, 4.0)


def peak_megabytes(script: str) -> float:
    """The most memory that a fresh interpreter holds while it runs `script`."""
    report = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    output = subprocess.check_output([sys.executable, "-c", f"{script}\n{report}"], text=True)
    return int(output.split()[-1]) * 1024 / 1e6


def resident_megabytes(pid: int) -> float:
    """Of a process and its children together."""
    parent = psutil.Process(pid)
    return sum(part.memory_info().rss for part in (parent, *parent.children(True))) / 1e6
