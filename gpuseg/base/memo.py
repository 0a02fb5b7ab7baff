"""Let a caller who asks again and again keep the steps whose inputs have not changed."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from gpuseg.base.errors import collected_warnings, warn

Result = TypeVar("Result")


class Memo:
    """The last outcome of each step. Arrays and images count as unchanged if they are the same
    objects, so the caller must not alter them."""

    def __init__(self) -> None:
        self._steps: dict[str, tuple[Any, Any, list[str]]] = {}

    @contextmanager
    def in_use(self, between_steps: Callable[[], None]) -> Iterator[None]:
        """An exception from `between_steps` ends the call."""
        token = _current.set((self, between_steps))
        try:
            yield
        finally:
            _current.reset(token)

    def recall(self, name: str, inputs: tuple[Any, ...], compute: Callable[[], Result]) -> Result:
        if name not in self._steps or not _same(self._steps[name][0], inputs):
            self._steps.pop(name, None)  # free it first
            with collected_warnings() as said:
                self._steps[name] = inputs, compute(), said
        _, outcome, said = self._steps[name]
        for message in said:
            warn(message)
        return outcome


_current: ContextVar[tuple[Memo, Callable[[], None]] | None] = ContextVar("memo", default=None)


def step(name: str, inputs: tuple[Any, ...], compute: Callable[[], Result]) -> Result:
    """Call `compute`, unless a memo in use has its outcome for these inputs."""
    if (current := _current.get()) is None:
        return compute()
    memo, between_steps = current
    between_steps()
    return memo.recall(name, inputs, compute)


def _same(first: Any, second: Any) -> bool:
    if type(first) is not type(second):
        return False
    if isinstance(first, tuple | list):
        return len(first) == len(second) and all(map(_same, first, second))
    return first == second if isinstance(first, str | int | float) else first is second
