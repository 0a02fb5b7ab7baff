"""Large arrays of a result that are made only if somebody reads them."""

import operator
import threading
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from gpuseg.base.arrays import Array, device_of, namespace


class _Later:
    def __init__(self, make: Callable[[], Array], beside: Array) -> None:
        self._make: Callable[[], Array] | None = make
        self._xp, self._device, self._lock = namespace(beside), device_of(beside), threading.Lock()
        with self._device:
            self._stream = None if self._xp is np else self._xp.cuda.get_current_stream()

    def get(self) -> Array:
        with self._lock:
            if self._make is not None:
                with self._device:
                    self._array, self._make = self._on_own_stream(self._make), None
            return self._array

    def _on_own_stream(self, make: Callable[[], Array]) -> Array:
        """Follow the solve on its stream, and let the reader's stream wait for the outcome."""
        if self._stream is None:
            return make()
        with self._stream:
            array, done = make(), self._stream.record()
        self._xp.cuda.get_current_stream().wait_event(done)
        return array

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle or a deep copy holds the array itself."""
        return operator.getitem, ((self.get(),), 0)


def later(make: Callable[[], Array], beside: Array) -> Array:
    """Return a value for a `LazyField`. It is made on the device that holds `beside`."""
    return cast(Array, _Later(make, beside))


def now(value: Array) -> Array:
    """Return the array, whether or not it comes from `later`."""
    return value.get() if isinstance(value, _Later) else value


class LazyField:
    """A descriptor for a field of a frozen dataclass, whose value may come from `later`."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        if isinstance(value := vars(instance)[self._name], _Later):
            vars(instance)[self._name] = value = value.get()
        return value

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self._name] = value
