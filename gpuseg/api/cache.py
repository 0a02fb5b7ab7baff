"""Keep the last result of each stage for as long as its inputs stay the same."""

from collections.abc import Callable
from typing import Any, TypeVar

from gpuseg.base.errors import collected_warnings, warn

Result = TypeVar("Result")


class StageCache:
    """Arrays and images count as unchanged if they are the same objects, so do not alter them."""

    def __init__(self) -> None:
        self.checkpoint: Callable[[], object] = lambda: None
        """Is called before each stage, and may raise to give up the run."""
        self._stages: dict[str, tuple[Any, Any, list[str]]] = {}

    def get(self, name: str, key: tuple[Any, ...], compute: Callable[[], Result]) -> Result:
        """Call `compute` unless the stage last ran with this key. Its warnings are repeated."""
        self.checkpoint()
        if name not in self._stages or not _same(self._stages[name][0], key):
            self._stages.pop(name, None)  # free the old result first
            with collected_warnings() as messages:
                self._stages[name] = key, compute(), messages
        _, result, messages = self._stages[name]
        for message in messages:
            warn(message)
        return result


def _same(first: Any, second: Any) -> bool:
    if type(first) is not type(second):
        return False
    if isinstance(first, tuple | list):
        return len(first) == len(second) and all(map(_same, first, second))
    return first == second if isinstance(first, str | int | float) else first is second
