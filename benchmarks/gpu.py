"""The CUDA back end against the CPU's, where there is a GPU. Without one, NVRTC's time alone."""

import multiprocessing
import os
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from PIL import Image

import gpuseg
from benchmarks.common import SAMPLES, blobs, header, once, row, target, timed
from gpuseg.base.cuda import launch, source
from gpuseg.base.errors import BackendError
from gpuseg.cli.diagnosis import diagnose
from gpuseg.potts import backends
from gpuseg.potts.backends.cuda import Cuda

_SOLVER = ("sums", "pack", "iterate", "certificate", "tally")
_FILES = {
    "`segment`": (*_SOLVER, "intensity"),
    "strokes": (*_SOLVER, "strokes", "image", "edges", "constraints", "start"),
    "`refine`": (*_SOLVER, "network", "image", "edges", "start"),
    "`refine`, from the GPU": (*_SOLVER, "network", "image", "edges", "start", "arrays"),
}
_CASES = ("sample brain", "with `bias`", "strokes, 512²", "`refine`, 512²", "256³, 4 labels")


def _call(case: str) -> Callable[[str], gpuseg.Solution]:
    if case in _CASES[:2]:
        brain, bias = nib.load(SAMPLES / "brain.nii.gz"), case == _CASES[1]
        brain = nib.Nifti1Image(np.asarray(brain.dataobj), brain.affine)
        return lambda on: gpuseg.segment(brain, 3, mask="nonzero", bias=bias, backend=on)
    if case == _CASES[4]:
        volume = blobs((256,) * 3, 4, 0.4)
        return lambda on: gpuseg.segment(volume, 4, backend=on)
    camera = np.asarray(Image.open(SAMPLES / "camera.png"))
    if case == _CASES[2]:
        seeds = np.zeros(camera.shape, np.uint8)
        seeds[30:36, 30:150], seeds[200:300, 90:96] = 1, 2
        return lambda on: gpuseg.segment(camera, seeds=seeds, backend=on)
    logits = -np.square(np.subtract.outer([20, 120, 200], camera) / 40, dtype=np.float32)
    return lambda on: gpuseg.refine(logits, camera, logits=True, backend=on)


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


def _measured(case: str) -> list[str]:
    """Run in a new process, with an empty kernel cache."""
    with tempfile.TemporaryDirectory() as cache:
        os.environ["CUPY_CACHE_DIR"], call = cache, _call(case)
        first = once(lambda: call("cuda"))[0]
        (warm, found), (slow, wanted) = (timed(lambda on=on: call(on)) for on in ("cuda", "cpu"))
        with _iterations() as runs:
            call("cuda")
    (seconds, traffic), agreed = np.sum(runs, axis=0), (found.labels == wanted.labels).mean()
    is_bounded = max(found.lower_bound, wanted.lower_bound) <= 1.0001 * min(
        found.energy, wanted.energy
    )
    return [
        target(f"{agreed:.3%}", agreed >= 0.999 and found.converged and is_bounded),
        *(f"{time:.3g} s" for time in (first, warm, slow)),
        f"{slow / warm:.2g}×",
        f"{seconds / warm:.0%}",
        f"{traffic / seconds / 1e9:.3g} GB/s",
    ]


def _compile_time(file: str) -> float:
    nvrtc, code = launch.cupy().cuda.nvrtc, source.text(f"{file}.cu")
    program = nvrtc.createProgram(code, f"{file}.cu", (), ())
    return once(lambda: nvrtc.compileProgram(program, (*launch.options({}), "-arch=sm_80")))[0]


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
    print("", *diagnose(), sep="\n    ")
    titles = ("first call", "warm call", "CPU", "ratio", "iteration's share", "its bandwidth")
    header("case, from and to NumPy", "labels as on the CPU", *titles)
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        wrong = False
        for case, cells in zip(_CASES, pool.map(_measured, _CASES), strict=True):
            row(case, *cells)
            wrong |= "missed" in cells[0]
    if wrong:
        raise SystemExit("the GPU's results differ from the CPU's; please report this table")
