"""From the mask of a slice to closed polygons, and back. Points are (row, column)."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuseg.base.arrays import Booleans, Box, Floats, extent

_ASIDE = 0.4  # pixels; a slit bends aside by half of this, so that no pixel's centre lies on it
_SAME_AREA = 0.995
_LEVEL = 0.51  # a reader that rounds the points to pixels then gets those of the mask's own rim


def polygons(mask: Booleans) -> list[Floats]:
    """Return one polygon for each component. A hole is joined to it by a slit with no width.

    These keyholes are DICOM's way. They fill alike whether a reader adds or toggles polygons.
    """
    from skimage.measure import find_contours

    padded = np.pad(mask, 1)
    lines = [line[:-1] for line in find_contours(padded.astype(float), _LEVEL)]
    owners = {
        _key(*point): (k, at)
        for k, line in enumerate(lines)
        for at, point in enumerate(line.tolist())
    }
    slits, outer = dict[tuple[int, int], tuple[int, int]](), []
    for k, line in enumerate(lines):
        top = int(line[:, 0].argmin())
        row, column = int(line[top, 0]), round(line[top, 1])
        if not padded[row, column]:
            outer.append(k)
        else:  # it is a hole: go up through the mask to the next contour
            while padded[row, column]:
                row -= 1
            slits[owners[_key(row + 0.5, column)]] = k, top
    return [_corners(_joined(k, lines, slits)) - 1 for k in outer]


def _key(row: float, column: float) -> tuple[int, int]:
    return round(2 * row), round(2 * column)


def _joined(
    first: int, lines: list[Floats], slits: dict[tuple[int, int], tuple[int, int]]
) -> Floats:
    points: list[Floats] = []
    waiting: list[Any] = [(first, at, True) for at in reversed(range(len(lines[first])))]
    while waiting:
        if isinstance(entry := waiting.pop(), np.ndarray):  # a corner of a slit, on the way back
            points.append(entry)
            continue
        k, at, is_new = entry
        points.append(lines[k][at])
        if is_new and (k, at) in slits:
            hole, top = slits[k, at]
            around = ((top - step) % len(lines[hole]) for step in range(1, len(lines[hole]) + 1))
            there = [lines[k][at] + (_ASIDE, _ASIDE / 2), lines[hole][top] + (-_ASIDE, _ASIDE / 2)]
            points += there
            waiting += [
                (k, at, False),
                *there,
                (hole, top, False),
                *((hole, place, True) for place in around),
            ]
    return np.array(points)


def _corners(points: Floats) -> Floats:
    """Leave out the points at which the polygon goes straight on."""
    before, after = points - np.roll(points, 1, axis=0), np.roll(points, -1, axis=0) - points
    return points[abs(before - after).max(axis=1) > 1e-9]


def filled(outlines: Sequence[Floats], shape: tuple[int, ...]) -> Booleans:
    """Return the pixels whose centres lie within an odd number of the polygons."""
    starts = np.concatenate(outlines)
    ends = np.concatenate([np.roll(outline, -1, axis=0) for outline in outlines])
    first, stop = np.ceil(np.sort([starts[:, 0], ends[:, 0]], axis=0)).clip(0, shape[0]).astype(int)
    edges = np.repeat(np.arange(len(starts)), counts := stop - first)
    rows = first[edges] + np.arange(len(edges)) - np.repeat(np.cumsum(counts) - counts, counts)
    (y, x), (dy, dx) = starts[edges].T, (ends - starts)[edges].T
    columns = np.ceil(np.round(x + (rows - y) * dx / dy, 6)).clip(0, shape[1]).astype(int)
    crossings = np.zeros((shape[0], shape[1] + 1), bool)
    np.logical_xor.at(crossings, (rows, columns), True)
    return np.logical_xor.accumulate(crossings, axis=1)[:, :-1]


def area(outline: Floats) -> float:
    (rows, columns), (next_rows, next_columns) = outline.T, np.roll(outline, -1, axis=0).T
    return abs(float(rows @ next_columns - next_rows @ columns)) / 2


def parents(outlines: Sequence[Floats]) -> dict[int, int | None]:
    """Return for each outline the smallest that it lies within. Repeated ones are left out."""
    areas = np.array([*map(area, outlines)])
    lows, highs = (
        np.array([end(points, axis=0) for points in outlines]) for end in (np.min, np.max)
    )
    tree: dict[int, int | None] = {}
    for k in np.argsort(-areas, kind="stable").tolist():
        slack = 1e-3 * (highs[k] - lows[k]).max()
        may_hold = (lows <= lows[k] + slack).all(axis=1) & (highs >= highs[k] - slack).all(axis=1)
        larger = (other for other in reversed(tree) if may_hold[other] and areas[k])
        parent = next((j for j in larger if _lies_within(outlines[k], outlines[j], slack)), None)
        if parent is None or areas[k] < _SAME_AREA * areas[parent]:
            tree[k] = parent
    return tree


def _lies_within(inner: Floats, outer: Floats, slack: float) -> bool:
    """Its corners and the middles of its edges must be inside, or within `slack` of the outline."""
    points = np.concatenate([inner, (inner + np.roll(inner, 1, axis=0)) / 2])
    offsets = points[:: 1 + len(points) // 256, None] - outer
    edges = np.roll(outer, -1, axis=0) - outer
    straddles = (offsets[..., 0] < 0) != (offsets[..., 0] < edges[:, 0])
    side = offsets[..., 0] * edges[:, 1] - offsets[..., 1] * edges[:, 0]
    is_inside = (straddles & (side * edges[:, 0] > 0)).sum(axis=1) % 2 == 1
    offsets = offsets[~is_inside]
    along = ((offsets * edges).sum(axis=2) / ((edges**2).sum(axis=1) + 1e-30)).clip(0, 1)
    return bool(
        (np.linalg.norm(offsets - along[..., None] * edges, axis=2).min(axis=1) <= slack).all()
    )


def joined(outlines: Sequence[Floats], shape: tuple[int, ...]) -> Booleans:
    """Return the union of the polygons, in which only one that lies within another is a hole.

    One that is too thin to hold the centre of any pixel marks the pixels that it passes through.
    """
    if len(outlines) == 1:
        tree: dict[int, int | None] = {0: None}
    else:
        tree = parents(outlines)
    children = defaultdict(list)
    for k, parent in tree.items():
        children[parent].append(k)

    def region(k: int, box: Box) -> Booleans:
        inside = filled([outlines[k] - [part.start for part in box]], extent(box))
        for child in children[k]:
            inside &= ~region(child, box)
        return inside

    mask = np.zeros(shape, bool)
    for k in children[None]:
        ends = np.floor(outlines[k].min(axis=0)), np.ceil(outlines[k].max(axis=0)) + 1
        box = tuple(map(slice, *(end.clip(0, shape).astype(int).tolist() for end in ends)))
        mask[box] |= (inside := region(k, box))
        if not inside.any() or area(outlines[k]) < 1e-6:
            _trace(outlines[k], mask)
    return mask


def _trace(outline: Floats, mask: Booleans) -> None:
    closed = np.concatenate([outline, outline[:1]])
    lengths = np.append(0, np.linalg.norm(np.diff(closed, axis=0), axis=1).cumsum())
    if np.ptp(outline, axis=0).max() < 1:
        points = outline.mean(axis=0)[:, None]
    else:
        places = np.linspace(0, lengths[-1], int(2 * lengths[-1]) + 2)
        points = np.array([np.interp(places, lengths, line) for line in closed.T])
    index = np.floor(points + 0.5).astype(int)
    mask[*index[:, ((index >= 0) & (mask.shape > index.T).T).all(axis=0)]] = True
