"""Refuse a problem that cannot fit before any of it is allocated."""

import math

import psutil

from gpuseg.base import limits
from gpuseg.base.errors import TooLargeError

_ALWAYS_FITS = 64 << 20


def available() -> float:
    """Return the bytes that this process can still take, within any limit that is set on it."""
    room = min(psutil.virtual_memory().available, limits.memory_room().amount)
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            room = min(room, limit - process.memory_info().vms)
    return max(room, 0)


def size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


def too_large(count: float, free: float, what: str) -> TooLargeError:
    return TooLargeError(
        f"{what} needs about {size(count)} of memory and {size(free)} is free; crop or mask "
        "it, use fewer labels, or solve it in blocks with --block-size "
        "(in Python, gpuseg.distributed.segment_blocks)"
    )


def require_for_solve(shape: tuple[int, ...], inside: int, num_labels: int) -> None:
    """Refuse at once a grid that would not fit even with one label open to each voxel."""
    each = 4 * len(shape) + 10
    try:
        require(12 * math.prod(shape) + each * inside, "")
    except TooLargeError:
        most = 12 * math.prod(shape) + each * inside * num_labels
        raise too_large(most, available(), describe(shape, num_labels)) from None


def describe(shape: tuple[int, ...], num_labels: int) -> str:
    return f"a grid of {' x '.join(map(str, shape))} with {num_labels} labels"


def require(count: float, what: str) -> None:
    """Raise unless `count` more bytes are free."""
    if count > _ALWAYS_FITS and count > (free := available()):
        raise too_large(count, free, what)
