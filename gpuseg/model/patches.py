"""A few boxes of an image that stand for all of it, for statistics that need neighbours."""

import math
from collections.abc import Iterator

import numpy as np

from gpuseg.base.arrays import Box, extent, unravelled, whole
from gpuseg.model.intensity.sample import scattered
from gpuseg.model.scene import Scene, Source

_COUNT = 8
_VOXELS = 1 << 17  # in each, after pooling


def spread_over(source: Source, factors: tuple[int, ...]) -> Iterator[Scene]:
    """Yield scenes on the host: the whole of a small image, or boxes spread over the mask.

    Their sides grow with `factors`, by which the caller pools voxels.
    """
    shape = np.array(source.shape)
    if math.prod(source.shape) <= _COUNT * _VOXELS * math.prod(factors):
        yield _read(source, whole(source.shape))
        return
    index, found = scattered(source, 1 << 10)
    centres = np.random.default_rng(0).permutation(index[found.inside])[:_COUNT]
    sides = np.minimum(round(_VOXELS ** (1 / len(shape))) * np.array(factors), shape)
    for centre in unravelled(centres, source.shape).T:
        corner = np.clip(centre - sides // 2, 0, shape - sides)
        yield _read(source, tuple(map(slice, corner.tolist(), (corner + sides).tolist())))


def _read(source: Source, box: Box) -> Scene:
    if isinstance(source, Scene):
        return source.cropped(box).on_host()
    index = np.ravel_multi_index(tuple(np.ogrid[box]), source.shape)
    values, inside, _ = source.take(index.ravel(), priors=False)
    return Scene(
        values.reshape(-1, *extent(box)),
        None if inside.all() else inside.reshape(extent(box)),
        source.spacing,
        corner=tuple(part.start for part in box),
    )
