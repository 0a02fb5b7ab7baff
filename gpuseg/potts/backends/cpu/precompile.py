"""On a first run, let a second process compile the largest kernels into Numba's cache.

Numba compiles on one thread. The command meanwhile fits its model and compiles the other kernels.
"""

import gc
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from gpuseg.potts import compiler
from gpuseg.potts.backends.cpu import certificate, jit, layout, packing, sweep, unpacking
from gpuseg.potts.backends.cpu.bricks import LANE_SETS
from gpuseg.potts.backends.cpu.cells import Cells, zeros
from gpuseg.potts.backends.cpu.lanes import LANES, RUN
from gpuseg.potts.backends.cpu.schedule import Tile
from gpuseg.potts.problem import Problem
from gpuseg.potts.steps import Scheme

_Call: TypeAlias = tuple[Any, tuple[Any, ...]]


@contextmanager
def in_background(ndim: int, helper: "compiler.Helper | None") -> Iterator[None]:
    """Use a helper that has been asked, or else start one if it has anything to do."""
    theirs, ours = _examples(ndim)
    with ExitStack() as stack:
        if helper is None and jit.could_be_cached(*theirs[0]):
            helper = stack.enter_context(compiler.started())
            compiler.ask(helper, ndim)
        if helper is not None:
            stack.enter_context(_waiting_for(helper, theirs, ours))
        yield


@contextmanager
def _waiting_for(helper: compiler.Helper, theirs: list[_Call], ours: list[_Call]) -> Iterator[None]:
    """Make a call of one of its kernels wait for the helper."""
    saved = {kernel: threading.Event() for kernel, _ in theirs}

    def listen(lines: Any) -> None:
        """The helper prints a line for each kernel. If it dies, the rest are compiled here."""
        for event in saved.values():
            lines.readline()
            event.set()

    def wait(event: threading.Event) -> None:
        for kernel, arguments in () if event.is_set() else ours:
            kernel(*arguments)
        event.wait()

    listener = threading.Thread(target=listen, args=(helper.stdout,))
    listener.start()
    jit.before_calling.update({kernel: partial(wait, event) for kernel, event in saved.items()})
    try:
        yield
    finally:
        jit.before_calling.clear()
        helper.kill()
        listener.join()


def serve() -> None:
    gc.disable()  # the compiler allocates much, and this process is short-lived
    for kernel, arguments in _examples(int(input()))[0]:
        kernel(*arguments)
        print(flush=True)


def _examples(ndim: int) -> tuple[list[_Call], list[_Call]]:
    """Return calls with a default solve's types: the helper's, and those to make while waiting."""
    shape = (1,) * ndim
    problem = Problem(shape, 2, lambda _: np.zeros((2, *shape)), 1.0, (1.0,) * ndim)
    lanes, first = np.zeros((1, LANE_SETS), np.uint32), np.ones(2, np.int64)
    b = layout.allocate(problem, Scheme(int16=True), Cells(shape, 2), first, lanes, zeros(1))
    rates = sweep.Rates._make(np.zeros(4, np.float32))
    tile, progress = Tile(0, 0, 0, 1, 0), np.zeros(2 * sweep.PAD, np.int64)
    slab, places = np.zeros((1, 2, 2, RUN), np.uint8), np.zeros(1, np.uint8)
    return [
        (sweep.sweeps, (b, rates, b.u, tile, progress, 1)),
        (certificate.measure, (b, 0, 0, b.u, 0, np.zeros((3, LANES)))),
    ], [
        (certificate.normalise, (b, 0, 0, b.u)),
        (packing.scatter, (b.winner, first, places, slab)),
        (unpacking.add, (places[:0], b.alpha[0], np.zeros((1, 1), np.int64), np.zeros((1, 1)))),
    ]
