"""How the kernels are compiled and cached."""

import functools
import logging
import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.core import event, serialize
from numba.extending import models, register_model, typeof_impl

from gpuseg.base.errors import CompilationError

# The kernels allocate nothing, so they need no reference counting, which would dominate them.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
_OPTIONS["no_cfunc_wrapper"] = True

# Numba notices a change to a kernel's own file, but not to one whose functions it inlines.
_SOURCES = zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))

before_calling: dict[Callable[..., Any], Callable[[], None]] = {}
"""For each kernel that another process is putting into the cache, what waits for that."""


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. Numba caches it beside the source, or for the user."""
    try:
        compiled = numba.njit(function, cache=True, **_OPTIONS)
    except (RuntimeError, OSError):  # neither place can be written
        compiled = numba.njit(function, **_OPTIONS)
    with suppress(AttributeError):  # these are Numba's private interfaces, which may change
        _guard(compiled._cache)  # type: ignore[attr-defined]

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if wait := before_calling.get(call):
            wait()
        try:
            return compiled(*arguments)
        except MemoryError:
            raise
        except Exception as error:  # compiled kernels raise nothing, so this is the compiler
            cause = " ".join(str(error).split())[:200]
            raise CompilationError(
                f"Numba {numba.__version__} cannot compile the kernels of backend 'cpu' "
                f"({type(error).__name__}: {cause}); please report this with the output of: "
                "gpuseg doctor"
            ) from error

    call.dispatcher = compiled  # type: ignore[attr-defined]
    return call


def could_be_cached(kernel: Any, arguments: tuple[Any, ...]) -> bool:
    """Tell whether a kernel has a cache on disk that does not yet hold it for these arguments."""
    with suppress(Exception):  # it has no cache, or Numba's private interfaces have changed
        signature = tuple(map(numba.typeof, arguments))
        index = kernel.dispatcher._cache._cache_file.files._load_index()
        return all(key[0] != signature for key in index)
    return False


class _Checked:
    """Numba's cache files with a checksum, as damaged machine code would load and then crash."""

    def __init__(self, files: Any) -> None:
        self.files, self.flush = files, files.flush

    def load(self, key: Any) -> Any:
        checksum, content = self.files.load(key)
        stored_key, data = (
            pickle.loads(content) if checksum == zlib.crc32(content, _SOURCES) else (0, 0)
        )
        return data if stored_key == key else None

    def save(self, key: Any, data: Any) -> None:
        content = serialize.dumps((key, data))
        try:
            self.files.save(key, (zlib.crc32(content, _SOURCES), content))
        except Exception:  # the index is damaged
            self.flush()
            self.files.save(key, (zlib.crc32(content, _SOURCES), content))


def _guard(cache: Any) -> None:
    """Let a cache that is damaged or cannot be written cost a compilation, and no more."""
    directly, ordinary, store = cache._load_overload, cache.load_overload, cache.save_overload

    def load(signature: Any, context: Any) -> Any:
        # The ordinary way first imports all that Numba could compile, SciPy included. That takes
        # longer than a small solve, and these kernels call none of it.
        for loader in (directly, ordinary):
            with suppress(Exception):
                if (loaded := loader(signature, context)) is not None:
                    return loaded
        return None

    def save(signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            store(signature, compiled)

    cache._cache_file = _Checked(cache._cache_file)
    cache.load_overload, cache.save_overload = load, save


def inline(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


class _Whole(types.NamedTuple):
    pass


@register_model(_Whole)
class _WholeModel(models.TupleModel):
    def get_argument_type(self) -> Any:
        return self.get_value_type()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    from_argument = as_argument


def passed_whole(record: type) -> None:
    """Have functions take a named tuple as one argument, which shortens their compilation.

    Numba would take it apart, down to the seven fields of each array, for every call.
    """
    typeof_impl.register(record)(lambda value, _: _Whole([*map(numba.typeof, value)], record))


class _CompilationNotice(event.Listener):
    """Says once that the wait is for the compiler."""

    said = False

    def on_start(self, happening: Any) -> None:
        module = happening.data["dispatcher"].py_func.__module__ or ""
        if not self.said and module.startswith(__package__):
            self.said = True
            logging.getLogger("gpuseg").info("compiling the CPU kernels (first run only)")

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _CompilationNotice())
