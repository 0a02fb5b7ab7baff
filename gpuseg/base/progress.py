"""Tell the user how far a long task has come."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Listener = Callable[[str, int, int], object]
"""It gets the task's name, the steps that are done, and their total. It may raise to cancel."""

_DELAY = 3.0  # seconds before a bar appears

_listener: ContextVar[Listener | None] = ContextVar("gpuseg_progress", default=None)


@contextmanager
def reported_to(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def described(task: str, done: int, total: int) -> str:
    return f"{task}: {done} of {total}"


def steps(items: Sequence[Item], task: str) -> Iterator[Item]:
    """Yield the items. Without a listener, a terminal or a notebook shows a bar."""
    if (listener := _listener.get()) is not None:
        for done, item in enumerate(items):
            listener(task, done, len(items))
            yield item
    elif items:
        from tqdm import tqdm

        hidden = False if "ipykernel" in sys.modules else None  # None asks the stream
        yield from tqdm(items, task, leave=False, delay=_DELAY, disable=hidden)
