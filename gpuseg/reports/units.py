"""Show sizes to people in a unit that suits them."""

from collections.abc import Iterable
from typing import NamedTuple


class Unit(NamedTuple):
    name: str
    size: float
    """In mL for a volume, and in mm² for an area."""


_VOLUMES = Unit("mL", 1.0), Unit("mm³", 1e-3), Unit("µm³", 1e-12), Unit("nm³", 1e-21)
_AREAS = Unit("mm²", 1.0), Unit("µm²", 1e-6), Unit("nm²", 1e-12)
_LENGTHS = Unit("mm", 1.0), Unit("µm", 1e-3), Unit("nm", 1e-6)


def fitting(values: Iterable[float | None], dimensions: int = 3) -> Unit:
    """Return the largest unit in which the greatest of the values is not tiny."""
    units, top = (_LENGTHS, _AREAS, _VOLUMES)[dimensions - 1], max(filter(None, values), default=1)
    return next(
        (unit for unit in units if top >= (0.01 if dimensions == 3 else 0.1) * unit.size), units[-1]
    )
