"""Checks of the arguments that several public functions share."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuseg.base.arrays import Array, Module, as_real_array, move
from gpuseg.base.errors import InputError

MAX_LABELS = 255
MAX_CHANNELS = 64
MIN_TAU = 0.75
_HUGE = 1e100  # so that a product of three stays finite


def number(value: Any, name: str, low: float = 0.0, *, strict: bool = False) -> float:
    """Return `value` as a finite float that is at least `low`, or above it if `strict`."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    result = float(value)
    if not math.isfinite(result) or result < low or (strict and result == low):
        bound = "above" if strict else "at least"
        raise InputError(f"{name} must be finite and {bound} {low:g}, not {result:g}")
    if result > _HUGE:
        raise InputError(f"{name} must be at most {_HUGE:g}, not {result:g}")
    return result


def integer(value: Any, name: str, low: int = 1, high: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    result = int(value)
    if result < low or (high is not None and result > high):
        bounds = f"at least {low}" if high is None else f"from {low} to {high}"
        raise InputError(f"{name} must be {bounds}, not {result}")
    return result


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {type(value).__name__}")
    return bool(value)


def choice(value: Any, name: str, allowed: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{name} must be one of {', '.join(allowed)}, not {value!r}")
    return value


def tau(value: Any) -> float:
    result = number(value, "tau", strict=True)
    if result < MIN_TAU:
        raise InputError(
            f"tau must be at least {MIN_TAU}, not {result:g}: below that the method can diverge"
        )
    return result


def one_spelling(name: str, latin: Any, greek: Any, default: Any) -> Any:
    """Return the value of an argument that also has a Greek name."""
    if greek is None:
        return latin
    if latin is not default and not (isinstance(latin, float) and latin == default):
        raise InputError(f"{name} was given twice, in Latin and in Greek letters; give it once")
    return greek


def grid(shape: tuple[int, ...], name: str, hint: str = "") -> None:
    if len(shape) not in (2, 3):
        raise InputError(f"{name} must cover a 2-D or 3-D grid, not one of shape {shape}{hint}")
    if 0 in shape:
        raise InputError(f"{name} is empty: its grid has shape {shape}")


def spacing(value: Any, ndim: int) -> tuple[float, ...]:
    if value is None:
        return (1.0,) * ndim
    steps = move(as_real_array(value, "spacing"), np)
    if steps.shape != (ndim,):
        raise InputError(f"spacing needs {ndim} numbers, one for each axis, not {steps.tolist()}")
    return tuple(number(float(step), "spacing", strict=True) for step in steps)


def on_grid(value: Any, name: str, shape: tuple[int, ...], xp: Module) -> Array:
    """Return `value` as an array of `xp` with one entry for each voxel."""
    array = as_real_array(value, name)
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}, but the grid has shape {shape}")
    return move(array, xp)
