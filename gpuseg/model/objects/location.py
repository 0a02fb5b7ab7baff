"""What the place of a voxel says about its class, given the strokes."""

import numpy as np

from gpuseg.base.arrays import Floats, extent, whole
from gpuseg.base.inspection import bounding_box
from gpuseg.model import edges
from gpuseg.model.objects import geodesic, surface
from gpuseg.model.objects.settings import Settings
from gpuseg.model.strokes.coarse import Coarse


def distances(coarse: Coarse, regions: list[list[int]], settings: Settings) -> Floats:
    """Return each class's geodesic distance to its strokes, relative to the sum of the two least.

    The classes of one of the `regions` share their strokes.
    """
    scene, seeds = coarse.scene, coarse.seeds
    slopes = edges.edge_strength(
        coarse.blurred(scene.values, coarse.steps), scene.inside, scene.spacing
    )
    lengths = settings.flat_cost[slopes.ndim > 2] + np.minimum(slopes, 30) ** settings.edge_power
    if scene.inside is not None:
        lengths[~scene.inside] = lengths.max()
    marks = np.array([seeds[region].any(axis=0) for region in regions])
    found = geodesic.distances(marks, lengths, scene.spacing)
    found /= np.partition(found, 1, axis=0)[:2].sum(axis=0) + 1e-6
    relative = np.empty(seeds.shape, np.float32)
    for region, own in zip(regions, found, strict=True):
        relative[region] = np.minimum(own, 2)
    return relative


def off_surface(
    coarse: Coarse, regions: list[list[int]], background: int, settings: Settings
) -> Floats:
    """Return how far each class is on the wrong side of the surface that the strokes imply.

    Between drawn slices, a geodesic distance stops at the first edge within an uneven object, such
    as a tumour, or leaks where there is none. A wide band around the surface costs nothing.
    """
    marks = np.array([coarse.seeds[region].any(axis=0) for region in regions])
    shortfalls = np.empty(coarse.seeds.shape, np.float32)
    for region, own in zip(regions, surface.interpolated(marks, coarse.scene.spacing), strict=True):
        shortfalls[region] = (settings.surface_levels[background in region] - own.clip(-1)).clip(0)
    return shortfalls


def outside(coarse: Coarse) -> Floats:
    """Return the distance from the box around all strokes, as a fraction of its longest side.

    It stops at a half, so that an object with clear edges can still reach any distance.
    """
    box, spacing = bounding_box(np.max(coarse.seeds, axis=0)), coarse.scene.spacing
    axes = zip(np.ogrid[whole(coarse.scene.shape)], box, spacing, strict=True)
    squares = sum(((x - x.clip(part.start, part.stop - 1)) * step) ** 2 for x, part, step in axes)
    return np.minimum(np.sqrt(squares) / (np.add(extent(box), 3) * spacing).max(), 0.5)
