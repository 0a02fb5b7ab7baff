"""gpuseg against itself and the machine: size, labels, threads, bandwidth and memory."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from PIL import Image

import gpuseg
from benchmarks.common import SAMPLES, blobs, header, once, peak_memory, row, target, timed
from gpuseg.base import threads
from gpuseg.potts import steps
from gpuseg.potts.backends.cpu import Cpu
from gpuseg.potts.problem import Problem

_BYTES = 22.75  # for each voxel and label: the cost and links are read, and 5 x 2 bytes rewritten


def dense_costs(side: int, count: int) -> np.ndarray:
    """Costs that rule no label out anywhere, which is the worst case for time and memory."""
    return np.random.default_rng(0).random((count, side, side, side), np.float32)


def sweep(side: int, count: int) -> float:
    """Return the nanoseconds for each voxel, label and iteration."""
    costs = dense_costs(side, count)
    problem = Problem(costs.shape[1:], count, lambda rows: costs[:, rows], 0.5, (1.0,) * 3)
    scheme = steps.Scheme(int16=True)
    running, chosen = Cpu(problem, scheme), steps.step_sizes(problem, 0.26, 0.75, scheme)
    return 1e9 * timed(lambda: running.iterate(24, chosen))[0] / (24 * costs.size)


def bandwidth() -> float:
    """Return the GB/s read and written when every core updates a large array in place."""
    parts = np.ones((threads.count(), 1 << 27), np.float32)
    with ThreadPoolExecutor(len(parts)) as pool:
        seconds = timed(lambda: list(pool.map(lambda part: np.negative(part, out=part), parts)))[0]
    return 2 * parts.nbytes / seconds / 1e9


def _extra_bytes(whole_call: bool) -> float:
    gpuseg.segment(blobs((20, 20, 20), 2, 0.3), backend="cpu")
    rng = np.random.default_rng(0)
    data = rng.random((256,) * 3, np.float32) if whole_call else dense_costs(256, 4)
    before = psutil.Process().memory_info().rss
    if whole_call:  # classes so close that none is ruled out
        gpuseg.segment(data, [0.4, 0.45, 0.5, 0.55], tol=0, max_num_iter=20, backend="cpu")
    else:
        gpuseg.solve(data, 0.5, tol=0, max_num_iter=20, backend="cpu")
    return (peak_memory() - before) / 256**3


def _plain_case(side: int) -> tuple[float, float]:
    """Return the seconds and the bytes above the input that `segment` takes for each voxel."""
    gpuseg.segment(blobs((20, 20, 20), 2, 0.3), backend="cpu")
    image = blobs((side,) * 3, 4, 0.4)
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak of making the image
    before, call = (
        psutil.Process().memory_info().rss,
        partial(gpuseg.segment, image, 4, backend="cpu"),
    )
    call()
    extra = peak_memory() - before
    return timed(call)[0] / image.size, extra / image.size


def _hundred_classes() -> tuple[float, int, float]:
    gpuseg.segment(blobs((20, 20, 20), 2, 0.3), backend="cpu")
    shape, rng = (200, 512, 512), np.random.default_rng(0)
    maps = np.zeros((100, *shape), np.float16)
    maps[1:] = 1e-6
    maps[0] = 1
    radius = np.sqrt((np.square(np.indices((50, 96, 96)).T / [25, 48, 48] - 1)).sum(axis=-1)).T
    for label, corner in enumerate(np.ndindex(4, 5, 5)):
        box = tuple(slice(k * n, (k + 1) * n) for k, n in zip(corner, radius.shape, strict=True))
        if label:
            organ = 1 / (1 + np.exp(20 * (radius - 0.7) + rng.standard_normal(radius.shape)))
            maps[label][box], maps[0][box] = organ, 1 - organ
    before = psutil.Process().memory_info().rss
    seconds, result = once(lambda: gpuseg.refine(maps, backend="cpu"))
    return seconds, result.iterations, (peak_memory() - before) / 1e9


def main(data: Path | None) -> None:
    header("measurement", "result", "target")
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:  # each with its own peak
        for name, extra in zip(
            ("solve", "segment"), pool.map(_extra_bytes, (False, True)), strict=True
        ):
            row(
                f"`{name}`, 256³, 4 labels: peak memory above the input",
                f"{extra:.0f} bytes a voxel",
                target("≤ 60", extra <= 60),
            )
        small, large = pool.map(_plain_case, (100, 216))
        row(
            "`segment`, 216³, 4 winding regions: peak memory above the input",
            f"{large[1]:.0f} bytes a voxel",
            "",
        )
        for name, factor in zip(("time", "memory"), 10 * np.divide(large, small), strict=True):
            row(
                f"the same: {name} for ten times the voxels",
                f"{factor:.1f}×",
                target("≤ 11×", factor <= 11),
            )
        text = "{:.0f} s, {} iterations, {:.1f} GB above the input".format(
            *pool.submit(_hundred_classes).result()
        )
        row("`refine`, 512 × 512 × 200, 100 classes in float16", text, "")

    base, large, many = sweep(100, 4), sweep(216, 4), sweep(100, 40)
    row("100³, 4 labels: time per voxel, label and iteration", f"{base:.2f} ns", "")
    for name, other in (("ten times the voxels", large), ("40 labels", many)):
        row(
            f"the same with {name}",
            f"{other:.2f} ns, {other / base:.2f}×",
            target("within 1.5×", 1 / 1.5 <= other / base <= 1.5),
        )
    rate, most = _BYTES / large, bandwidth()
    row(
        "data swept at 216³, against the measured bandwidth",
        f"{rate:.0f} of {most:.0f} GB/s, {rate / most:.0%}",
        "",
    )
    with threads.limit(1):
        row(
            f"gain from 1 to {psutil.cpu_count()} threads at 216³",
            f"{sweep(216, 4) / large:.2f}×",
            "",
        )

    with Image.open(SAMPLES / "camera.png") as picture:
        image = np.asarray(picture.resize((1024, 1024)))
    seconds, result = timed(lambda: gpuseg.segment(image, 4, backend="cpu"))
    row(
        "`segment`, 1024² photograph, 4 labels",
        f"{seconds:.2f} s, {result.iterations} iterations",
        "",
    )
