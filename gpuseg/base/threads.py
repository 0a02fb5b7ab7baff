"""Plain threads, for kernels and for NumPy, which release the GIL.

Numba's own thread pools are avoided: one aborts when two Python threads enter it, another after
a fork. These threads belong to one task and end with it.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from gpuseg.base import limits

Item = TypeVar("Item")
Result = TypeVar("Result")

_limit: ContextVar[int | None] = ContextVar("gpuseg_threads", default=None)
_working_for: ContextVar["ThreadPool | None"] = ContextVar("gpuseg_pool", default=None)


class _AbandonedError(BaseException):
    """The pool whose task started this one has stopped, and will raise the cause itself."""


def count() -> int:
    """Return the threads that a solve may use."""
    return _limit.get() or limits.threads()


@contextmanager
def limit(threads: int) -> Iterator[None]:
    """Set the thread count for solves that the calling thread starts."""
    token = _limit.set(threads)
    try:
        yield
    finally:
        _limit.reset(token)


def each(task: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Return the results in the order of the items. Helpers do not inherit `numpy.errstate`."""
    numbered, results = list(enumerate(items)), {}

    def run(pair: tuple[int, Item]) -> None:
        results[pair[0]] = task(pair[1])

    ThreadPool(min(count(), len(numbered)) if len(numbered) > 1 else 1).run(run, numbered)
    return [results[index] for index, _ in numbered]


class ThreadPool:
    """The calling thread and `size - 1` helpers."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._stopped, self._outer = False, _working_for.get()
        self._pool = ThreadPoolExecutor(max(1, size - 1), "gpuseg")

    @property
    def stopped(self) -> bool:
        return self._stopped or (self._outer is not None and self._outer.stopped)

    def run(self, task: Callable[[Item], object], items: Iterable[Item]) -> None:
        """Start `task` on the items in their order. An error or Ctrl-C stops every thread."""
        waiting, lock = iter(items), threading.Lock()

        def work() -> None:
            token = _working_for.set(self)
            try:
                while not self.stopped:
                    with lock:
                        item = next(waiting, None)
                    if item is None:
                        return
                    task(item)
            except _AbandonedError:
                pass
            except BaseException:
                self._stopped = True
                raise
            finally:
                _working_for.reset(token)

        helpers = []
        try:
            for _ in range(self.size - 1):
                helpers.append(self._pool.submit(work))
            work()
            for helper in helpers:
                helper.result()
        except BaseException:
            self._stopped = True
            wait(helpers)
            raise
        if self._outer is not None and self._outer.stopped:
            raise _AbandonedError
