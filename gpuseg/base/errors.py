"""The package's exceptions and warnings."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any


class InputError(ValueError):
    """An argument or a file cannot be used. The message names it and the remedy."""


class TooLargeError(InputError, MemoryError):
    """The problem does not fit in memory."""


class OutputExistsError(InputError, FileExistsError):
    """Writing would replace a file."""


class BackendError(ValueError, RuntimeError):
    """A back end that was asked for by name cannot run."""


class CompilationError(BackendError):
    """Numba cannot be imported, or cannot compile the kernels of the `cpu` back end."""


class ConvergenceWarning(UserWarning):
    """A solve reached `max_num_iter` before its tolerance."""


_collected: ContextVar[list[str] | None] = ContextVar("gpuseg_warnings", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings in place of issuing them, as `catch_warnings` cannot."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the caller's code that entered the package."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    package, frame, level = Path(__file__).parents[1], sys._getframe(), 1
    while frame.f_back is not None and package in Path(frame.f_code.co_filename).parents:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def ignoring(*packages: str) -> Iterator[None]:
    """Ignore the warnings of some libraries, also those that they attribute to our readers.

    `catch_warnings` restores a copy of all filters, and so is not safe among threads.
    """
    entry = "ignore", None, Warning, re.compile("|".join((*packages, r"gpuseg\.io"))), 0
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(entry)
