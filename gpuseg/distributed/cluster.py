"""Reach a Dask cluster, and run calls on it without oversubscribing its cores."""

import ctypes
import logging
import os
import platform
import socket
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeAlias

from gpuseg.base import limits, threads
from gpuseg.base.errors import InputError, collected_warnings, warn
from gpuseg.batch.workers import check, default_count
from gpuseg.distributed.local import LocalWorkers

_CONNECT_SECONDS = 10

_Allocation: TypeAlias = tuple[str, tuple[int, ...]]
"""A host, and the cores on it that a worker may use."""


def library() -> Any:
    try:
        import distributed
    except ImportError as error:
        raise InputError(
            "--scheduler needs Dask; install the distributed extra, or run: "
            'pip install "dask[array,distributed]" zarr'
        ) from error
    return distributed


@contextmanager
def connect(workers: int | None, scheduler: Any, tasks: int) -> Iterator["Workers"]:
    """Use `scheduler`, or else local workers for so many `tasks` at once."""
    check(workers, scheduler)
    if scheduler is None:
        yield LocalWorkers(workers or default_count(tasks))
    else:
        with remote(scheduler) as running:
            yield running


@contextmanager
def remote(scheduler: Any) -> Iterator["Cluster"]:
    """Reach a cluster by its address or its client."""
    dask = library()
    with ExitStack() as stack:
        if not isinstance(scheduler, dask.Client):
            try:
                client = dask.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError, TypeError) as error:
                raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from error
            scheduler = stack.enter_context(client)
        yield Cluster(scheduler)


def _allocation() -> _Allocation:
    return socket.gethostname(), limits.usable_cores()


def _describe_worker(dask_worker: Any) -> tuple[_Allocation, int]:
    return _allocation(), dask_worker.state.nthreads


def _call(
    function: Callable[..., Any], slots_on: dict[_Allocation, int], item: Any
) -> tuple[Any, list[str]]:
    """Run on a worker, with its portion of the cores. `slots_on` counts each allocation's tasks."""
    cores = int(limits.cores().amount)
    sharing = slots_on.get(_allocation()) or library().get_worker().state.nthreads
    limited = threads.limit(max(1, cores // sharing))
    with limited, _memory_reused(), collected_warnings() as messages:
        return function(item), messages


@contextmanager
def _memory_reused() -> Iterator[None]:
    """Dask has glibc return freed memory at once, so that each temporary costs page faults."""
    setting = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if platform.libc_ver()[0] != "glibc" or not setting.isdigit():
        yield
        return
    mallopt, trim_threshold, mmap_threshold = ctypes.CDLL(None).mallopt, -1, -3
    mallopt(trim_threshold, 1 << 26)
    mallopt(mmap_threshold, 1 << 25)
    try:
        yield
    finally:
        mallopt(trim_threshold, int(setting))
        mallopt(mmap_threshold, 1 << 17)


class _Call:
    """Opaque to Dask, which would take tuples and lists among the arguments apart."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __call__(self) -> tuple[Any, list[str]]:
        return _call(*self.arguments)


class Cluster:
    def __init__(self, client: Any) -> None:
        self.client, self.warned = client, set[str]()
        if not client.nthreads():  # an adaptive cluster starts workers only once it has tasks
            logging.getLogger("gpuseg").info("waiting for a worker to join the scheduler")
        self.slots_on: Counter[_Allocation] = Counter()
        for allocation, slots in client.run(_describe_worker, on_error="ignore").values():
            self.slots_on[allocation] += slots

    def as_done(
        self, function: Callable[[Any], Any], items: Sequence[Any]
    ) -> Iterator[tuple[int, Any]]:
        """Yield each item's place with its result or its exception, as they finish.

        Dask repeats a call whose worker dies, so `function` must be safe to run twice.
        """
        calls = (_Call(function, dict(self.slots_on), item) for item in items)
        places = {self.client.submit(call, pure=False): place for place, call in enumerate(calls)}
        try:
            for future in library().as_completed(places, loop=self.client.loop):
                try:
                    result, messages = future.result()
                except Exception as error:
                    result, messages = error, []
                for message in set(messages) - self.warned:
                    self.warned.add(message)
                    warn(message)
                place = places.pop(future)
                future.release()  # or Dask would compute it again, should its worker die
                yield place, result
        finally:
            if places:
                with suppress(Exception):  # the connection may be what failed
                    self.client.cancel(list(places))

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Return the results in the order of `items`, or raise the first failure."""
        results = {}
        for place, result in self.as_done(function, items):
            if isinstance(result, library().KilledWorker):
                raise MemoryError from result
            if isinstance(result, Exception):
                raise result
            results[place] = result
        return [results[place] for place in range(len(items))]


Workers: TypeAlias = Cluster | LocalWorkers
