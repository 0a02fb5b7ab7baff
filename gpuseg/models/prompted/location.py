"""What the place of a voxel says about its class, given the strokes."""

import numpy as np

from gpuseg.base.arrays import Booleans, Floats, extent, whole
from gpuseg.base.inspection import bounding_box
from gpuseg.imaging.lattice import Lattice
from gpuseg.models.prompted import geodesic, two_sides
from gpuseg.models.prompted.settings import ObjectSettings
from gpuseg.models.strokes.coarse import Coarse

_MAX_POINTS = 960
_MAX_NODES = 1 << 13
_SLACK = 0.15  # of the strokes' extent, so that a short stroke bends the surface only a little


def distances(coarse: Coarse, regions: list[list[int]]) -> Floats:
    """Return each class's geodesic distance to its strokes, relative to the sum of the two least.

    The classes of one of the `regions` share their strokes.
    """
    scene, seeds = coarse.scene, coarse.seeds
    smooth = coarse.blurred(scene.values, coarse.steps)
    lengths = two_sides.path_lengths(smooth, scene.inside, scene.spacing)
    marks = np.array([seeds[region].any(axis=0) for region in regions])
    lengths_to = geodesic.distances(marks, lengths, scene.spacing)
    lengths_to /= np.partition(lengths_to, 1, axis=0)[:2].sum(axis=0) + 1e-6
    relative = np.empty(seeds.shape, np.float32)
    for region, distance in zip(regions, lengths_to, strict=True):
        relative[region] = np.minimum(distance, 2)
    return relative


def off_surface(
    coarse: Coarse, regions: list[list[int]], background: int, settings: ObjectSettings
) -> Floats:
    """Return how far each class is on the wrong side of the surface that the strokes imply.

    Between drawn slices, a geodesic distance stops at the first edge within an uneven object, such
    as a tumour, or leaks where there is none. A wide band around the surface costs nothing.
    """
    marks = np.array([coarse.seeds[region].any(axis=0) for region in regions])
    shortfalls = np.empty(coarse.seeds.shape, np.float32)
    for region, level in zip(regions, interpolated(marks, coarse.scene.spacing), strict=True):
        shortfalls[region] = (settings.surface_levels[background in region] - level.clip(-1)).clip(
            0
        )
    return shortfalls


def outside(coarse: Coarse) -> Floats:
    """Return the distance from the box around all strokes, as a fraction of its longest side.

    It stops at a half, so that an object with clear edges can still reach any distance.
    """
    box, spacing = bounding_box(np.max(coarse.seeds, axis=0)), coarse.scene.spacing
    axes = zip(np.ogrid[whole(coarse.scene.shape)], box, spacing, strict=True)
    squares = sum(((x - x.clip(part.start, part.stop - 1)) * step) ** 2 for x, part, step in axes)
    return np.minimum(np.sqrt(squares) / (np.add(extent(box), 3) * spacing).max(), 0.5)


def interpolated(seeds: Booleans, spacing: tuple[float, ...]) -> Floats:
    """Return (n, *grid): for each of n sets of `seeds`, about 1 on it and 0 on the others.

    It is the polyharmonic spline with the kernel |r|. Unlike a random walker's potential, it has
    no spike at a thin stroke, so three loops around an object imply a closed surface.
    """
    most = max(8, _MAX_POINTS // max(len(seeds), 4))
    each = [np.argwhere(marks) for marks in seeds]
    each = [item[np.linspace(0, len(item) - 1, min(len(item), most)).astype(int)] for item in each]
    points = (np.concatenate(each) + 0.5) * spacing
    wanted = np.eye(len(each)).repeat([*map(len, each)], axis=0)
    slack = _SLACK * np.ptp(points, axis=0).max(initial=min(spacing)) * np.eye(len(points))
    matrix = np.pad(slack - _distances(points, points), (0, 1), constant_values=1)
    matrix[-1, -1] = 0
    weights = np.linalg.solve(matrix, np.vstack([wanted, np.zeros(len(each))]))

    lattice = Lattice.within(seeds.shape[1:], spacing, _MAX_NODES)
    shape = -(-np.array(lattice.shape) // lattice.factors)
    nodes = (np.indices(shape).reshape(len(shape), -1).T + 0.5) * lattice.spacing
    values = (weights[-1] - _distances(nodes, points) @ weights[:-1]).astype(np.float32)
    return np.array([lattice.restored(line.reshape(shape)) for line in values.T])


def _distances(first: Floats, second: Floats) -> Floats:
    from scipy.spatial.distance import cdist

    return cdist(first, second)
