"""The CUDA back end against the CPU's, where there is a GPU. Without one, NVRTC's time alone."""

import multiprocessing
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from scipy import ndimage

import gpuseg
from benchmarks import cases
from benchmarks.common import SAMPLES, header, once, row, target, timed
from gpuseg.base import threads
from gpuseg.base.cuda import launch, source
from gpuseg.base.errors import BackendError
from gpuseg.potts import backends
from gpuseg.potts.backends.cuda import Cuda

_SOLVER = ("sums", "pack", "iterate", "certificate", "tally")
_EDGES, _REGISTRATION = ("image", "edges", "start"), ("filters", "demons", "demons double")
_FILES = {
    "`segment`": (*_SOLVER, "intensity", "image"),
    "strokes": (*_SOLVER, *_EDGES, "strokes", "constraints"),
    "a trained model": (*_SOLVER, *_EDGES, "strokes", "filters", "classifier", "arrays"),
    "`refine`": (*_SOLVER, *_EDGES, "network"),
    "`brain`": (
        *_SOLVER,
        "intensity",
        "image",
        "constraints",
        "fractions",
        "filters double",
        "demons double",
    ),
    "`brain-structures`": (*_SOLVER, *_REGISTRATION, "filters double", "candidates", "structures"),
}
CASES = ("brain-structures", "brain", "a trained model", "three labels")


def _call(case: str, size: float) -> tuple[str, Callable[[str], gpuseg.Solution]]:
    """Return its title and the call. At a `size` of 1, the head has 1 mm and the rock 288³."""
    if case in CASES[:2]:
        sample = nib.load(SAMPLES / "brain.nii.gz")
        zoom = size * np.array(sample.header.get_zooms())
        voxels = ndimage.zoom(sample.get_fdata(dtype=np.float32), zoom, order=1)
        head = nib.Nifti1Image(voxels, sample.affine / [*zoom, 1])
        return f"`{case}`, a head at {1 / size:.0f} mm", lambda on: gpuseg.segment(
            head, preset=case, backend=on
        )
    side, options = 4 * round(72 * size), {"labels": 3}
    if case == CASES[2]:
        image, truth, _ = cases.rock(min(side, 96), seed=1)
        options = {"model": gpuseg.train([(image, truth * (np.arange(len(truth)) % 12 == 6))])}
    rock = cases.rock(side).image
    return f"{case}, a rock of {side}³", lambda on: gpuseg.segment(rock, **options, backend=on)


def _peak(call: Callable[[], Any]) -> int:
    """Return the most bytes of the GPU that a call's arrays take at once."""
    cupy, sizes = launch.cupy(), [0]
    pool = cupy.get_default_memory_pool()

    class Watcher(cupy.cuda.MemoryHook):
        def malloc_postprocess(self, **_: Any) -> None:
            sizes.append(pool.used_bytes())

    before = pool.used_bytes()
    with Watcher():
        call()
    return max(sizes) - before


@contextmanager
def _iterations() -> Iterator[list[tuple[float, float]]]:
    """Note the seconds and the compulsory bytes of each run of iterations."""
    runs, iterate, wait = [], Cuda.iterate, launch.cupy().cuda.runtime.deviceSynchronize

    def watched(self: Cuda, count: int, steps: Any) -> None:
        wait()
        seconds = once(lambda: (iterate(self, count, steps), wait()))[0]
        slots = np.diff(self.tiles["first"].get())
        lanes = np.count_nonzero(self.tiles["flags"].get(), axis=1) * (slots >= self.fewest)
        each_slot = 2 * self.u.itemsize * (self.problem.ndim + 1) + 4
        each_voxel = 1 + 4 * (self.tiles["radii"] is not None)
        runs.append((seconds, count * float(lanes @ (each_slot * slots + each_voxel))))

    Cuda.iterate = watched
    try:
        yield runs
    finally:
        Cuda.iterate = iterate


def _measured(case: str, size: float = 1.0, repeats: int = 3) -> list[str]:
    """Run in a new process, with an empty kernel cache."""
    with tempfile.TemporaryDirectory() as cache:
        os.environ["CUPY_CACHE_DIR"], (title, call) = cache, _call(case, size)
        first = once(lambda: call("cuda"))[0]
        (warm, found), (slow, wanted) = (
            timed(partial(call, on), repeats) for on in ("cuda", "cpu")
        )
        with _iterations() as runs:
            peak = _peak(lambda: call("cuda"))
    (seconds, traffic), agreed = np.sum(runs, axis=0), (found.labels == wanted.labels).mean()
    slack = 1.01 if case == CASES[0] else 1.0001  # each device has its own registration
    is_bounded = max(found.lower_bound, wanted.lower_bound) <= slack * min(
        found.energy, wanted.energy
    )
    least = 0.995 if case == CASES[0] else 0.999
    return [
        title,
        target(f"{agreed:.3%}", agreed >= least and found.converged and is_bounded),
        *(f"{time:.3g} s" for time in (first, warm, slow)),
        f"{slow / warm:.2g}×",
        f"{seconds / warm:.0%}",
        f"{traffic / seconds / 1e9:.3g} GB/s",
        f"{peak / 1e6:.3g} MB",
    ]


def _compile_time(file: str) -> float:
    file, *kind = file.split()
    nvrtc, code = launch.cupy().cuda.nvrtc, source.text(f"{file}.cu")
    options = launch.options({"REAL": kind[0]} if kind else {})
    program = nvrtc.createProgram(code, f"{file}.cu", (), ())
    return once(lambda: nvrtc.compileProgram(program, (*options, "-arch=sm_80")))[0]


def main(data: Path | None) -> None:
    try:
        seconds = {file: _compile_time(file) for file in sorted(set().union(*_FILES.values()))}
    except (ImportError, RuntimeError, OSError) as error:
        print(f"skipped: CuPy with NVRTC is needed ({error})")
        return
    header("first call", "modules", "NVRTC's time, sm_80 (target ≤ 10 s)")
    for name, files in _FILES.items():
        total = sum(map(seconds.get, files))
        row(name, len(files), target(f"{total:.1f} s", total <= 10))
    try:
        backends.load("cuda")
    except BackendError as error:
        print(f"\nthe rest is skipped: {error}")
        return
    runtime = launch.cupy().cuda.runtime
    name = runtime.getDeviceProperties(runtime.getDevice())["name"].decode()
    print(f"\n{name}, CuPy {launch.cupy().__version__}, {threads.count()} threads of the CPU")
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        table(pool.map(_measured, CASES))


def table(rows: Iterable[list[str]]) -> None:
    titles = ("first call", "warm call", "CPU", "ratio", "iteration's share", "its bandwidth")
    header("case, from and to NumPy", "labels as on the CPU", *titles, "peak memory")
    wrong = False
    for cells in rows:
        row(*cells)
        wrong |= "missed" in cells[1]
    if wrong:
        raise SystemExit("the GPU's results differ from the CPU's; please report this table")
