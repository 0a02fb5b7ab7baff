"""Units of length, as ImageJ, OME, NRRD and OME-Zarr spell them."""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from gpuseg.base.errors import warn

_PREFIXES = {"pico": 1e-9, "nano": 1e-6, "micro": 1e-3, "milli": 1.0, "centi": 10.0, "deci": 100.0}
_MM = {
    f"{prefix}{meter}": mm
    for prefix, mm in (_PREFIXES | {"": 1e3, "kilo": 1e6}).items()
    for meter in ("meter", "metre")
}
_MM |= {"pm": 1e-9, "nm": 1e-6, "um": 1e-3, "μm": 1e-3, "micron": 1e-3, "mm": 1.0, "cm": 10.0}
_MM |= {"dm": 100.0, "m": 1e3, "km": 1e6, "angstrom": 1e-7, "å": 1e-7, "a": 1e-7}
_MM |= {"in": 25.4, "inch": 25.4, "inche": 25.4, "ft": 304.8, "foot": 304.8}
_NONE = ("", "pixel", "px", "none", "???")


def is_stated(unit: object) -> bool:
    return _plain(unit) not in _NONE


def millimetres(unit: object, name: object) -> float:
    """Return a unit's length. No unit counts as 1 mm, and so with a warning does an unknown one."""
    if is_stated(unit) and _plain(unit) not in _MM:
        ask_for_size(
            f"{name} has lengths in {unit!r}, which count as mm; if they are not, give --spacing"
        )
    return _MM.get(_plain(unit), 1.0)


def _plain(unit: object) -> str:
    text = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda escape: chr(int(escape[1], 16)), str(unit))
    return unicodedata.normalize("NFKC", text).strip('" ').lower().removesuffix("s")


_is_given = ContextVar("gpuseg_size_is_given", default=False)


@contextmanager
def size_given(spacing: object) -> Iterator[None]:
    """If the user has given the voxel size, do not ask for it while files are read."""
    token = _is_given.set(spacing is not None or _is_given.get())
    try:
        yield
    finally:
        _is_given.reset(token)


def ask_for_size(message: str) -> None:
    if not _is_given.get():
        warn(message)
