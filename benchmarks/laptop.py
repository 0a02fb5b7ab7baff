"""Speed with the instructions of a usual laptop, AVX2, against release 0.4.0 and two peers."""

import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import nibabel as nib
import numpy as np

import gpuseg
from benchmarks import baseline, cases, peers
from benchmarks.common import header, once, row, target
from gpuseg.base import threads

RELEASE = "f738f49"
AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi2,+f16c",
    "OPENBLAS_CORETYPE": "Haswell",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
}


def _best(*calls: Callable[[], Any], turns: int = 3) -> list[float]:
    return np.min([[once(call)[0] for call in calls] for _ in range(turns)], axis=0).tolist()


def _row(title: str, peer: str, theirs: float, ours: float, least: float, more: str = "") -> None:
    ratio = target(f"{theirs / ours:.2f}×", theirs / ours >= least)
    row(title, peer, f"{theirs:.2f} s", f"{ours:.2f} s", ratio, f"{least}×", more)


def serial_share(call: Callable[[], Any]) -> float:
    """Return the part of its time on one thread that is outside the loops that threads share."""
    shared, depth, run = 0.0, 0, threads.ThreadPool.run

    def timed(*arguments: Any) -> None:
        nonlocal shared, depth
        began, depth = time.perf_counter(), depth + 1
        run(*arguments)
        depth -= 1
        shared += (time.perf_counter() - began) * (not depth)

    with mock.patch.object(threads.ThreadPool, "run", timed), threads.limit(1):
        seconds = once(call)[0]
    return 1 - shared / seconds


def _measure(data: Path | None) -> None:
    header("case", "against", "its time", "gpuseg's", "ratio", "target", "its result; gpuseg's")
    segment = partial(gpuseg.segment, backend="cpu")
    rock, brain = cases.rock(288), cases.template().degraded(0.09)
    with baseline.side_by_side(RELEASE, 3, min) as both:
        for title, case, mask, least, over_blur in (
            ("288³ rock", rock, None, 1.8, 1),
            ("1 mm brain", brain, brain.mask, 1.3, 1.2),
        ):
            old, new = both("segment", case.image, 3, mask=mask)
            blur = partial(peers.blurred_otsu, case.image, mask)
            before, blurred, now = (
                f"{cases.dice(labels, case.truth):.3f}"
                for labels in (old.labels, blur(), new.labels)
            )
            _row(title, "0.4.0", old.seconds, new.seconds, least, f"Dice {before}; {now}")
            times = _best(blur, partial(segment, case.image, 3, mask=mask))
            _row(title, "a blur and multi-Otsu", *times, over_blur, f"Dice {blurred}; {now}")
        if data is not None:
            head = nib.load(data / "real/brains/aomic1_image.nii.gz")
            head = nib.Nifti1Image(np.asarray(head.dataobj), head.affine)
            for preset, least in (("brain", 1.3), ("brain-structures", 1.5)):
                old, new = both("segment", head, preset=preset)
                share = f"serial share {serial_share(partial(segment, head, preset=preset)):.0%}"
                _row(f"1 mm head, `{preset}`", "0.4.0", old.seconds, new.seconds, least, share)

    (image, truth, _), other = cases.rock(128), cases.rock(128, 1)
    seeds = np.zeros_like(truth)
    seeds[64, 6::12] = truth[64, 6::12]
    model, forest = gpuseg.train([(image, seeds)]), peers.forest([(image, seeds)])
    call = partial(segment, other.image, model=model)
    (ours,), (theirs, labels) = _best(call, turns=7), once(partial(forest, other.image))
    scores = (f"{cases.dice(found, other.truth):.3f}" for found in (labels, call().labels))
    _row("128³ rock, a trained model", "a forest", theirs, ours, 40, f"Dice {'; '.join(scores)}")


def main(data: Path | None) -> None:
    """The libraries read these variables when they are imported, so a new process measures."""
    spawn = multiprocessing.get_context("spawn")
    with mock.patch.dict(os.environ, AVX2), ProcessPoolExecutor(1, spawn) as pool:
        pool.submit(_measure, data).result()
