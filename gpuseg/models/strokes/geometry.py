"""What the shapes and places of strokes say, without the image."""

from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Floats, Integers

_DIRECTIONS = 24
_VIEWPOINTS = 24
_MAX_POINTS = 1 << 13
_MAX_CELLS = 1 << 18


class Arrangement(NamedTuple):
    """Each has one entry for each class."""

    marks: Integers
    """The number of its separate strokes."""
    radii: Floats
    """The root mean square distance of its strokes from their centre."""
    enclosed: Floats
    """The fraction of the directions from its strokes in which a stroke of another class lies."""
    looped: Floats
    """The same for the one stroke of another class that covers the most directions."""
    touching: float
    """The fraction of all strokes' outlines that borders on another class, as in a label map."""

    @classmethod
    def of(
        cls, seeds: Integers, places: list[Integers], spacing: tuple[float, ...]
    ) -> "Arrangement":
        points = np.concatenate(places)
        classes = np.repeat(np.arange(len(places)), [*map(len, places)])
        strokes = [*map(components_of, places)]
        marks = np.array([stroke.max() + 1 for stroke in strokes])
        numbers = np.concatenate(strokes) + np.r_[0, marks.cumsum()][classes]
        around = [
            _surrounded(marked, points[classes != k], numbers[classes != k])
            for k, marked in enumerate(places)
        ]
        radii = np.array([np.linalg.norm(points.std(axis=0) * spacing) for points in places])
        enclosed, looped = np.transpose(around)
        return cls(marks, radii, enclosed, looped, _touching(seeds, points))


def components_of(places: Integers) -> Integers:
    """Return the connected component, from 0, of each of (n, axes)."""
    from scipy import ndimage

    cells = places - places.min(axis=0)
    while np.prod(cells.max(axis=0) + 1) > _MAX_CELLS:
        cells //= 2
    grid = np.zeros(cells.max(axis=0) + 1, bool)
    grid[*cells.T] = True
    return ndimage.label(grid, np.ones((3,) * grid.ndim))[0][*cells.T] - 1


def _surrounded(marked: Integers, others: Integers, strokes: Integers) -> tuple[float, float]:
    """Return `enclosed` and `looped`. A volume is judged in the planes that were drawn on."""
    if marked.shape[1] == 2:
        return _in_a_plane(marked, others, strokes)
    fractions, weights = [], []
    for axis in range(3):
        counts = np.bincount(marked[:, axis])
        here, there = (points[:, axis] == counts.argmax() for points in (marked, others))
        plane = [other for other in range(3) if other != axis]
        fractions.append(
            _in_a_plane(marked[here][:, plane], others[there][:, plane], strokes[there])
        )
        weights.append(float(counts.max()) ** 2)
    enclosed, looped = np.average(fractions, axis=0, weights=weights)
    return enclosed, looped


def _in_a_plane(marked: Integers, others: Integers, strokes: Integers) -> tuple[float, float]:
    if not len(others):
        return 0.0, 0.0
    step, marked = 1 + len(others) // _MAX_POINTS, marked[:: -(-len(marked) // _VIEWPOINTS)]
    offsets, strokes = (
        others[::step] - marked[:, None],
        np.unique(strokes[::step], return_inverse=True)[1],
    )
    turns = np.arctan2(offsets[..., 0], offsets[..., 1]) / (2 * np.pi)
    directions = np.rint(turns * _DIRECTIONS).astype(int) % _DIRECTIONS
    seen = np.zeros((len(marked), strokes.max() + 1, _DIRECTIONS), bool)
    seen[np.arange(len(marked))[:, None], strokes, directions] = True
    return float(seen.any(axis=1).mean()), float(seen.mean(axis=2).max(axis=1).mean())


def _touching(seeds: Integers, points: Integers) -> float:
    """Only the two axes that are most drawn along count, as a slice has nothing above it."""
    points, counts = points[:: 1 + len(points) // _MAX_POINTS], []
    numbers = seeds[*points.T]
    for step in np.eye(seeds.ndim, dtype=int):
        beside = seeds[*np.minimum(points + step, np.array(seeds.shape) - 1).T]
        counts.append(
            (np.count_nonzero(beside != numbers), np.count_nonzero(beside * (beside != numbers)))
        )
    outline, shared = np.sum(sorted(counts)[:2], axis=0)
    return float(shared / max(outline, 1))
