"""An earlier commit of gpuseg, run in a process of its own."""

import io
import multiprocessing
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks.common import ROOT, once

COMMIT = "e619ad0"
_ROUNDS = 15


class Run(NamedTuple):
    seconds: float
    labels: np.ndarray
    energy: float
    iterations: int


def _runs(function: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> list[Run]:
    """Call whichever gpuseg this process has, three times."""
    import gpuseg

    call = partial(getattr(gpuseg, function), *arguments, **options, backend="cpu")
    found = (once(call) for _ in range(3))
    return [Run(seconds, got.labels, got.energy, got.iterations) for seconds, got in found]


def _use(folder: str) -> None:
    sys.path.insert(0, folder)
    import gpuseg

    assert gpuseg.__file__.startswith(folder), "the baseline's process has the present gpuseg"


@contextmanager
def checked_out(commit: str) -> Iterator[str]:
    """Yield a folder that holds this commit."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield folder


@contextmanager
def side_by_side(
    commit: str = COMMIT, runs: int = _ROUNDS, summary: Callable[..., float] = statistics.median
) -> Iterator[Callable[..., list[Run]]]:
    """Yield a function that lets the baseline and this checkout take turns at one call.

    It returns a run of each with the `summary` of its times.
    """
    with checked_out(commit) as folder:
        spawn = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, spawn, _use, (folder,)) as pool:

            def compare(function: str, *arguments: Any, **options: Any) -> list[Run]:
                old, new = [], []
                while len(new) < runs:
                    old += pool.submit(_runs, function, arguments, options).result()
                    new += _runs(function, arguments, options)
                return [
                    side[0]._replace(seconds=summary(run.seconds for run in side))
                    for side in (old, new)
                ]

            yield compare
