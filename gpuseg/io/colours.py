"""The colour of each label, the same in previews, palettes and tables."""

import colorsys
from collections.abc import Iterable

# Okabe and Ito's set, which stays distinct under colour blindness.
_FIRST = ("000000", "56b4e9", "e69f00", "009e73", "cc79a7", "f0e442", "0072b2", "d55e00")
_GOLDEN = (5**0.5 - 1) / 2


def colour(label: int) -> str:
    """Return a colour as #rrggbb. Label 0 is black."""
    if 0 <= label < len(_FIRST):
        return f"#{_FIRST[label]}"
    parts = colorsys.hsv_to_rgb(
        label * _GOLDEN % 1, 0.55 + 0.2 * (label % 3), 1 - 0.25 * (label % 2)
    )
    return from_parts(255 * part for part in parts)


def from_parts(parts: Iterable[float]) -> str:
    return f"#{bytes(min(255, max(0, round(part))) for part in parts).hex()}"


def to_parts(text: str) -> tuple[int, ...]:
    """Return red, green and blue, from 0 to 255."""
    return tuple(bytes.fromhex(text[1:]))
