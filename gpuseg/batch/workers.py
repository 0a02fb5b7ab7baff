"""Run calls in worker processes on this machine. Unlike a cluster, they need no Dask."""

import itertools
import logging
import multiprocessing
import os
import signal
from collections import Counter, deque
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any

from gpuseg.base import checks, limits, memory, processes, threads
from gpuseg.base.errors import InputError
from gpuseg.potts import backends

_ATTEMPTS = 3
_ON_A_GPU = 4  # each worker opens a context of its own, which takes device memory
_ON_WINDOWS = 60  # it cannot wait for more pipes at once
_OF_FREE_MEMORY = 0.85
_SECONDS_TO_STOP = 5


class WorkerDiedError(OSError):
    def __init__(self) -> None:
        super().__init__("every worker that tried it died, perhaps for lack of memory")


def check(workers: Any, scheduler: Any) -> None:
    if workers is not None:
        checks.integer(workers, "workers")
        if scheduler is not None:
            raise InputError("--workers and --scheduler exclude each other; give one")


def default_count(tasks: int) -> int:
    most = _ON_A_GPU if backends.cupy_is_installed() else tasks
    return max(1, min(int(limits.cores().amount), tasks, most))


def count_that_fits(needs: Sequence[float]) -> int:
    """Return the default number of workers for calls that each take so many bytes.

    The largest calls must fit side by side. With fewer workers, each gets more threads.
    """
    count, room = default_count(len(needs)), memory.available()
    totals = itertools.accumulate(sorted(needs, reverse=True)[:count])
    fitting = max(1, sum(total <= _OF_FREE_MEMORY * room for total in totals))
    if fitting < count:
        logging.getLogger("gpuseg").info(
            f"using {fitting} of {count} possible workers, as a subject may take "
            f"{memory.size(max(needs))} and {memory.size(room)} is free; --workers overrides this"
        )
    return fitting


def as_done(
    function: Callable[[Any], Any], items: Sequence[Any], count: int
) -> Generator[tuple[int, Any], None, None]:
    """Yield each item's place with its result or its exception, as they finish.

    A call whose worker dies is repeated, so `function` must be safe to run twice. (A pool of the
    standard library would either hang or fail all other calls too.)
    """
    count = min(count, len(items), _ON_WINDOWS if os.name == "nt" else count)
    share = max(1, int(limits.cores().amount) // count)
    waiting, deaths = deque(range(len(items))), Counter[int]()
    started: dict[Any, Any] = {}
    busy: dict[Any, int] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                pipe = next((worker for worker in started if worker not in busy), None)
                if pipe is None:
                    pipe, process = _start(function, share)
                    started[pipe] = process
                busy[pipe] = waiting.popleft()
                with suppress(OSError):  # its death is noticed below
                    pipe.send(items[busy[pipe]])
            ready: list[Any] = wait(list(busy))
            for pipe in ready:
                place = busy.pop(pipe)
                try:
                    result = pipe.recv()
                except (EOFError, OSError):
                    _stop({pipe: started.pop(pipe)})
                    deaths[place] += 1
                    if deaths[place] < _ATTEMPTS:
                        waiting.append(place)
                        continue
                    result = WorkerDiedError()
                yield place, result
    finally:
        # On Windows this would kill them amid a write. There they get Ctrl-C themselves.
        for pipe in busy if os.name != "nt" else ():
            started[pipe].terminate()
        _stop(started)


def _start(function: Callable[[Any], Any], share: int) -> tuple[Any, Any]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, function, share), daemon=True)
    with theirs, processes.isolated(), processes.interrupts_ignored():
        process.start()
    return ours, process


def _stop(workers: dict[Any, Any]) -> None:
    for pipe in workers:
        pipe.close()
    for process in workers.values():
        process.join(_SECONDS_TO_STOP)
        process.kill()
        process.join()


def _serve(pipe: Any, function: Callable[[Any], Any], share: int) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that temporary files are removed
    with suppress(EOFError, OSError, KeyboardInterrupt), threads.limit(share):
        while True:
            pipe.send(function(pipe.recv()))
