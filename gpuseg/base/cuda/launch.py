"""Launch kernels on the current device and stream.

A raw kernel checks nothing. So arguments are given by name, and each is converted to, or checked
against, the type that the source declares.
"""

import functools
import importlib
import logging
import operator
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, NamedTuple

import numpy as np

from gpuseg.base.arrays import Array, Module, move
from gpuseg.base.cuda import source
from gpuseg.base.cuda.source import Parameter

_MAX_COLUMNS = 1 << 17
_MAX_PARTIAL_SUMS = 1 << 22
_BATCH_COLUMNS = 1 << 14
_MAX_BATCH_SUMS = 1 << 24
_records: list[set[str]] = []


@contextmanager
def recorded() -> Iterator[set[str]]:
    """Collect the names of the kernels that are launched meanwhile."""
    _records.append(set())
    try:
        yield _records[-1]
    finally:
        _records.pop()


def block() -> int:
    """Return the threads in a block. The sources are not read until a GPU is wanted."""
    return int(source.constant("BLOCK"))


def cupy() -> Module:
    return importlib.import_module("cupy")


def current_gpu() -> Callable[[], AbstractContextManager[Any]]:
    """Return what makes this thread's GPU that of another thread, which starts on the first."""
    if sys.modules.get("cupy") is not None:
        with suppress(Exception):  # a broken installation can raise anything
            if device := cupy().cuda.runtime.getDevice():
                return functools.partial(cupy().cuda.Device, device)
    return nullcontext


def upload(values: Any, dtype: Any) -> Array:
    """Put a small table on the GPU."""
    return move(np.asarray(values, dtype), cupy())


class Memory(NamedTuple):
    """An array that is passed as a `Byte*`. The kernel gets its type and strides separately."""

    array: Array


def options(macros: Mapping[str, Any]) -> tuple[str, ...]:
    """`REGISTERS` is also the most that a thread may have."""
    limit = [f"--maxrregcount={macros['REGISTERS']}"] if "REGISTERS" in macros else []
    return ("--std=c++17", *limit, *(f"-D{name}={value}" for name, value in macros.items()))


@functools.cache
def _announce_compilation() -> None:
    logging.getLogger("gpuseg").info(
        "loading the GPU kernels; compiling them takes some seconds, on the first run only"
    )


@functools.cache
def _module(code: str, *macros: tuple[str, str]) -> tuple[Any, dict[str, tuple[Parameter, ...]]]:
    """CuPy compiles it for each device on which it is first used, and caches that on disk."""
    _announce_compilation()
    kernels = source.signatures(code, dict(macros))
    # The kernels are extern "C", so they need not be named. Before 14.2, CuPy may never cache a
    # module whose kernels are; later releases do, and then check that each exists.
    release = tuple(map(int, cupy().__version__.split(".")[:2]))
    names = [*kernels] if release >= (14, 2) else None
    module = cupy().RawModule(code=code, options=options(dict(macros)), name_expressions=names)
    return module, kernels


class Kernels:
    """The kernels of one source file, compiled with one set of macros."""

    def __init__(self, file: str, **macros: object) -> None:
        self._file, self._macros = file, [(name, str(value)) for name, value in macros.items()]

    def bound(self, name: str, threads: int, /, **arguments: Any) -> Callable[[], None]:
        """Return a launch that can be repeated, while the caller keeps its arrays."""
        module, kernels = _module(source.text(self._file), *self._macros)
        values = _members(kernels[name], arguments, cupy().cuda.runtime.getDevice())
        passed = tuple(
            np.array([value], parameter.dtype) if parameter.members else parameter.dtype.type(value)
            for parameter, value in zip(kernels[name], values, strict=True)
        )
        if not threads:
            return lambda: None
        for record in _records:
            record.add(name)
        return functools.partial(
            module.get_function(name), (-(-threads // block()),), (block(),), passed
        )

    def launch(self, name: str, threads: int, /, **arguments: Any) -> None:
        self.bound(name, threads, **arguments)()

    def sum_up(
        self,
        name: str,
        items: int,
        sums: int,
        maxima: int = 0,
        spare: int = 0,
        /,
        is_batch: Any = False,
        **arguments: Any,
    ) -> Array:
        """Launch a kernel that fills `columns`, and return the totals on the GPU.

        Their order of summation depends on the sizes alone. `spare` more entries are left unset.
        A batch has sums for each of its items, and takes more memory to keep the GPU busy.
        """
        rows, room = sums + maxima, min(max(items // 4, _MAX_COLUMNS), _MAX_PARTIAL_SUMS)
        room = max(room, min(rows * _BATCH_COLUMNS, _MAX_BATCH_SUMS) * is_batch)
        width = -(-min(items, _MAX_COLUMNS, room // rows) // block()) * block()
        columns, totals = cupy().zeros((rows, width)), cupy().empty(rows + spare)
        self.launch(name, width, columns=columns, **arguments)
        SUMS.launch(
            "add_up", rows * block(), columns=columns, width=width, sums=sums, totals=totals
        )
        return totals


SUMS = Kernels("sums.cu")


def _members(
    parameters: tuple[Parameter, ...], values: Mapping[str, Any], device: int
) -> tuple[Any, ...]:
    if wrong := set(values) ^ {parameter.name for parameter in parameters}:
        raise TypeError(f"a kernel's arguments do not fit it: {', '.join(sorted(wrong))}")
    return tuple(_converted(parameter, values[parameter.name], device) for parameter in parameters)


def _converted(parameter: Parameter, value: Any, device: int) -> Any:
    if parameter.members:
        return _members(parameter.members, value, device)
    if parameter.points_to is not None:
        return 0 if value is None else _address(parameter, value, device)
    if parameter.dtype.shape:
        if len(value) != parameter.dtype.shape[0]:
            raise TypeError(f"a kernel's {parameter.name} cannot take {len(value)} numbers")
        return tuple(value)
    if parameter.dtype.kind == "f":
        most = float(np.finfo(parameter.dtype).max)
        return min(max(float(value), -most), most)
    return operator.index(value)


def _address(parameter: Parameter, value: Any, device: int) -> int:
    array = value.array if isinstance(value, Memory) else value
    if not isinstance(array, cupy().ndarray) or (array.size and array.device.id != device):
        raise TypeError(f"a kernel's {parameter.name} is not on the current device")
    dtype = np.uint8 if array.dtype == bool else array.dtype
    if array is value and not (dtype == parameter.points_to and array.flags.c_contiguous):
        raise TypeError(f"a kernel's {parameter.name} must be contiguous {parameter.points_to}")
    return array.data.ptr
