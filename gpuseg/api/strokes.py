"""Read strokes, whether they are numbers or painted in colours."""

import colorsys
from typing import Any, NamedTuple

import numpy as np

from gpuseg.api import maps
from gpuseg.base import checks, masks
from gpuseg.base.arrays import Array, Floats, Integers, move, namespace, to_host
from gpuseg.base.errors import InputError
from gpuseg.imaging.scene import Grid

_SEED_SLACK = 0.1  # integer maps saved with a scale factor come back a little off
_MAX_SEED = 65535
_SAME_COLOUR = np.cos(np.radians(12))  # a soft brush's edge is its colour, only fainter
_SAME_HUE = 0.03  # of a turn
_MAX_COLOURS = 12


class Strokes(NamedTuple):
    numbers: Array
    """One map on the stored grid."""
    hues: list[float] | None = None
    """If they were painted in colours, that of each number from 1."""


def read(value: Any, grid: Grid) -> Strokes:
    shape = grid.geometry.shape
    if not hasattr(value, "affine") and getattr(value, "shape", None) in ((*shape, 3), (*shape, 4)):
        value = [value[..., channel] for channel in range(value.shape[-1])]
    fields = maps.fields(value, "seeds", grid, "strokes")
    if len(fields) == 1:
        return Strokes(fields[0])
    if len(fields) not in (3, 4):
        raise InputError(
            f"seeds has {len(fields)} channels or volumes; it must be one map of class numbers, "
            "or a picture with a colour for each class"
        )
    pixels = to_host(fields).astype(np.float32)
    if len(pixels) == 4:  # the fourth is the opacity
        pixels = pixels[:3] * (pixels[3] > pixels[3].max() / 2)
    numbers, hues = by_colour(pixels.reshape(3, -1))
    return Strokes(move(numbers.reshape(shape), grid.xp), hues)


def numbered_alike(each: list[Strokes]) -> list[Array]:
    """Give a colour the same number in all images, even if some of them lack other colours."""
    if all(item.hues is None for item in each):
        return [item.numbers for item in each]
    if any(item.hues is None for item in each):
        raise InputError("some strokes are in colours and others are numbers; use one kind")
    hues = np.sort([hue for item in each for hue in item.hues or ()])
    firsts = hues[np.diff(hues, prepend=-1) > _SAME_HUE]
    tables = (
        np.r_[0, firsts.searchsorted(item.hues or [], "right")].astype(np.uint8) for item in each
    )
    return [table[to_host(drawing.numbers)] for table, drawing in zip(tables, each, strict=True)]


def by_colour(pixels: Floats) -> tuple[Integers, list[float]]:
    """Number the colours of (3, n) by their hue, with greys last, and the canvas as 0."""
    sample = pixels[:, :: 1 + pixels.shape[1] // 20000 | 1]
    colours, counts = np.unique(sample, axis=1, return_counts=True)
    is_black = ~pixels.any(axis=0)
    canvas = np.zeros(3) if is_black.mean() > 0.1 else colours[:, counts.argmax()]
    painted = np.flatnonzero((pixels != canvas[:, None]).any(axis=0))
    offsets = pixels[:, painted] - canvas[:, None]
    lengths = np.linalg.norm(offsets, axis=0)
    numbers, brushes = np.zeros(len(painted), np.uint8), list[Floats]()
    left = lengths > 0.2 * lengths.max(initial=0)
    while left.any():
        brush = offsets[:, np.where(left, lengths, 0).argmax()]
        brushes.append(brush + canvas)
        if len(brushes) > _MAX_COLOURS or not np.isfinite(brush).all():
            raise InputError(
                f"seeds has over {_MAX_COLOURS} colours; paint strokes on an empty layer, and save "
                "them without the picture, as a PNG"
            )
        along = brush @ offsets / np.linalg.norm(brush)
        alike = left & (along > _SAME_COLOUR * lengths)
        numbers[alike & (along > np.linalg.norm(brush) / 2)] = len(brushes)
        left &= ~alike
    order = sorted(range(len(brushes)), key=lambda index: hue_of(brushes[index]))
    out = np.zeros(pixels.shape[1], np.uint8)
    out[painted] = np.array([0, *(1 + np.argsort(order))])[numbers]
    return out, sorted(map(hue_of, brushes))


def hue_of(colour: Floats) -> float:
    hue, saturation, value = colorsys.rgb_to_hsv(*colour.tolist())
    return (hue + 1 / 24) % 1 if saturation > 0.2 else 1 + value  # a red may lean to magenta


def whole_numbers(marked: Array) -> Floats:
    """Check and round the values of the marked voxels."""
    raw = marked.astype(np.float64)
    numbers = np.rint(raw)
    wrong = ~(np.isfinite(raw) & (numbers >= 0) & (numbers <= _MAX_SEED))
    wrong |= np.abs(np.where(wrong, 0, raw) - np.where(wrong, 0, numbers)) > _SEED_SLACK
    if wrong.any():
        raise InputError(
            f"seeds must be whole numbers from 0 to {_MAX_SEED}, but one is "
            f"{float(raw[wrong][0]):g}; if they were resampled, use nearest-neighbour interpolation"
        )
    return numbers


def numbered(seeds: Array, inside: Array | None) -> tuple[Array, list[int]]:
    """Return each voxel's seed as 0 or 1 + its rank among the seeds' values, and those values."""
    xp, seeds, inside = (
        namespace(seeds),
        to_host(seeds),
        None if inside is None else to_host(inside),
    )
    drawn = masks.nonzero(seeds)
    if inside is not None:
        everywhere, drawn = np.unique(seeds[drawn]), drawn & inside
    numbers = whole_numbers(seeds[drawn])
    values = [int(value) for value in np.unique(numbers) if value]
    if inside is not None and (lost := set(np.rint(everywhere).tolist()) - {0, *values}):
        raise InputError(f"seeds with the value {min(lost):g} lie only outside the mask")
    if not values:
        raise InputError("seeds is empty; mark each class with its number, and the rest with 0")
    checks.integer(len(values), "the number of different seeds", 1, checks.MAX_LABELS)
    ranks = np.zeros(drawn.shape, np.uint8)
    ranks[drawn] = np.searchsorted([0.0, *values], numbers).astype(np.uint8)
    return move(ranks, xp), values


def as_classes(ranks: Array, seeded: list[int], labels: list[int]) -> Array:
    """Turn what `numbered` gave into 0, or 1 + the index of each seed's value in `labels`."""
    if seeded == labels:
        return ranks
    table = np.array([0, *(labels.index(value) + 1 for value in seeded)], np.uint8)
    return move(table, namespace(ranks)).take(ranks)
