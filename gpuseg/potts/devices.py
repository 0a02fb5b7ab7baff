"""Choose the device for a call, and finish it on the CPU if a GPU fails or runs out of memory."""

import functools
import math
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar

import numpy as np

from gpuseg.base import limits, threads
from gpuseg.base.arrays import Module, as_real_array, device_of, is_on_gpu, move, namespace, to_host
from gpuseg.base.errors import BackendError
from gpuseg.base.lazy import later
from gpuseg.potts import backends

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_WORTH_A_GPU = 1 << 25
"""Voxels times labels. One core segments as many in about 0.6 s, which is less than a GPU's start:
importing CuPy, opening a context and loading the kernels. That time is an estimate."""
_ONCE_STARTED = 1 / 16  # of that, for the launches and transfers of a call
_SCALING = 0.75  # the CPU's speed grows about as this power of its threads


def is_worth_a_gpu(shape: tuple[int, ...], effort: float, xp: Module) -> bool:
    """Tell whether "auto" tries the GPU for a problem whose arrays are those of `xp`.

    `effort` is the work at each voxel that a GPU would take over, with one label's solve as 1.
    """
    work = math.prod(shape) * effort
    if xp is not np or work < _ONCE_STARTED * _WORTH_A_GPU:
        return xp is not np
    check = sys.modules.get("gpuseg.potts.backends.cuda.check")
    start = _ONCE_STARTED if check and check.has_started() else 1
    return work >= start * _WORTH_A_GPU * limits.threads() ** _SCALING


def offloaded(
    name: str, shape: tuple[int, ...], on_gpu: Callable[[], Result], on_cpu: Callable[[], Result]
) -> Result:
    """Run a stage before the solve on the GPU, if the named back end allows it."""
    if name not in ("auto", "cuda"):
        return on_cpu()
    return dispatch(name, shape, 1, True, lambda found: on_gpu() if found == "cuda" else on_cpu())


def dispatch(
    name: str,
    shape: tuple[int, ...],
    num_labels: int,
    may_use_gpu: bool,
    job: Callable[[str], Result],
) -> Result:
    """Call `job` with the name of the back end that is to solve a problem of this size."""
    if name == "cuda" or (name == "auto" and may_use_gpu and backends.cupy_is_installed()):
        try:
            backends.load("cuda")
            from gpuseg.potts.backends.cuda import check

            return check.within_memory(shape, num_labels, lambda: job("cuda"))
        except BackendError as error:
            if name == "cuda":
                raise
            backends.warn_once(type(error).__name__, f"using the CPU, because {error}")
    if name == "auto":
        return backends.on_cpu(job)
    backends.load(name)
    return job(name)


def with_cpu_fallback(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Cover the checks and the model's fit too, which `dispatch` does not.

    This wraps every entry point, so it also fixes the number of threads for the whole call.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with threads.limit(threads.count()):  # reading the job's limits takes a millisecond
            return attempt(*arguments, **options)

    def attempt(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        given = [*arguments, *options.values()]
        items = [item for v in given for item in (v[:1] if isinstance(v, list | tuple) else [v])]
        if not any(map(is_on_gpu, items)):
            return function(*arguments, **options)
        first = as_real_array(next(filter(is_on_gpu, items)), "an argument")
        from gpuseg.potts.backends.cuda import check

        with device_of(first), check.memory_released():
            while True:
                try:
                    return function(*arguments, **options)
                except Exception as error:  # leaving this block lets go of the traceback's arrays
                    if not check.is_out_of_memory(error):
                        raise
                    if check.release_pytorchs_cache():
                        continue
                    if options.get("backend") == "cuda":
                        raise
                break
            backends.warn_once(
                "DeviceMemoryError", "using the CPU, because the GPU's memory is full"
            )
            on_host: Any = [*map(_downloaded, arguments)]
            named: Any = {key: _downloaded(value) for key, value in options.items()}
            if named.get("backend", "auto") == "auto":
                result = backends.on_cpu(
                    lambda name: function(*on_host, **named | {"backend": name})
                )
            else:
                result = function(*on_host, **named)
            return _uploaded(result, namespace(first)) if is_on_gpu(items[0]) else result

    return call


def _downloaded(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_downloaded, value))
    return to_host(as_real_array(value, "an argument")) if is_on_gpu(value) else value


def _uploaded(result: Any, xp: Any) -> Any:
    if isinstance(result, np.ndarray):
        return move(result, xp)
    public = {key: value for key, value in vars(result).items() if not key.startswith("_")}
    arrays = {key: move(value, xp) for key, value in public.items() if type(value) is np.ndarray}
    for key in ("memberships", "fractions", "bias_field", "corrected"):
        if public.get(key) is not None:
            arrays[key] = later(functools.partial(_field_on, xp, result, key), arrays["labels"])
    return replace(result, **arrays)


def _field_on(xp: Any, result: Any, name: str) -> Any:
    return move(getattr(result, name), xp)
