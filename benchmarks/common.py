"""Timing, tables and generated volumes."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

ROOT = Path(__file__).resolve().parents[1]
SAMPLES = ROOT / "data_samples"
COMMAND = [sys.executable, "-m", "gpuseg"]


def once(function: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def timed(function: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """Return the median time after one call to warm up, and the result."""
    result = function()
    return statistics.median(once(function)[0] for _ in range(repeats)), result


def in_turns(functions: Sequence[Callable[[], Any]], turns: int, calls: int = 1) -> list[float]:
    """Return each one's median time. They take turns, so that a slow spell meets them all."""
    times: list[list[float]] = [[] for _ in functions]
    for turn in range(turns):
        for own, function in [*zip(times, functions, strict=True)][:: (-1) ** turn]:
            own += [once(function)[0] for _ in range(calls)]
    return [*map(statistics.median, times)]


def command(*arguments: Any, **options: Any) -> str:
    run = [*COMMAND, *map(str, arguments)]
    return subprocess.run(run, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def peak_memory() -> int:
    """Return this process's, on Linux. getrusage would count its parent's too."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def header(*titles: str) -> None:
    print()
    row(*titles)
    print("|---" * len(titles) + "|")


def row(*cells: Any) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def target(text: str, met: bool) -> str:
    return text if met else f"{text} **missed**"


def blobs(shape: tuple[int, ...], count: int, noise: float, seed: int = 0) -> np.ndarray:
    """Return winding regions with the intensities 0, 1, ..., some 16 voxels across, with noise."""
    rng = np.random.default_rng(seed)
    coarse = ndimage.gaussian_filter(rng.standard_normal([-(-n // 4) for n in shape]), 2)
    field = ndimage.zoom(coarse.astype(np.float32), 4, order=1)[tuple(map(slice, shape))]
    levels = np.digitize(field, np.quantile(coarse, np.arange(1, count) / count))
    return levels.astype(np.float32) + noise * rng.standard_normal(shape, np.float32)
