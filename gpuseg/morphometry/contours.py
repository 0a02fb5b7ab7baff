"""From the mask of a slice to closed polygons, and back. Points are (row, column)."""

from collections.abc import Sequence

import numpy as np

from gpuseg.base.arrays import Booleans, Floats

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
    points, waiting = [], [(first, at, True) for at in reversed(range(len(lines[first])))]
    while waiting:
        k, at, is_new = waiting.pop()
        points.append(lines[k][at])
        if is_new and (k, at) in slits:
            hole, top = slits[k, at]
            around = ((top - step) % len(lines[hole]) for step in range(1, len(lines[hole]) + 1))
            waiting += [
                (k, at, False),
                (hole, top, False),
                *((hole, outer, True) for outer in around),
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
