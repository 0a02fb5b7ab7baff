"""Deformable registration of the atlas to a head, after the affine one.

The scan's posteriors and the atlas's priors are each turned into one image, in which every class
has a fixed brightness, so the contrast plays no part. `demons` matches these on the nodes alone.
The posteriors are updated in turn, as in unified segmentation [1]. As in `registration`, the steps
are computed in float64, so that they are the same on every machine.

[1] J. Ashburner and K. Friston, "Unified segmentation", NeuroImage 26(3), 2005.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from gpuseg.base import threads
from gpuseg.base.arrays import Array, Box, Floats, extent, row_runs
from gpuseg.imaging import filters
from gpuseg.presets.brain import atlas, likelihood, template
from gpuseg.presets.brain.demons import Demons, Round
from gpuseg.presets.brain.head import Head
from gpuseg.presets.brain.likelihood import Likelihood
from gpuseg.presets.brain.registration import Registration


@dataclass(frozen=True)
class DeformationSettings:
    """Lengths are in mm."""

    node: float = 4.0
    """The distance between the nodes of the displacement."""
    margin: float = 14.0
    """How far the nodes reach beyond the atlas's brain."""
    rounds: tuple[Round, ...] = tuple(Round(4, fluid, 3.0) for fluid in (10.0, 7.0, 5.0, 4.0))
    """Each begins with new posteriors."""
    least_volume: float = 0.1
    """The least Jacobian determinant, relative to that of the affine transform."""


SETTINGS = DeformationSettings()


@dataclass(frozen=True)
class Deformation:
    box: Box
    """The part of the head's coarse grid that it covers."""
    strides: tuple[int, ...]
    """The coarse voxels from one node to the next."""
    places: Floats
    """(3, *nodes): where each node lies in the atlas."""
    log_bias: Floats
    """(channels, *nodes)."""
    likelihood: Likelihood

    def dense(self, fields: Floats) -> Floats:
        """Interpolate (n, *nodes) at every coarse voxel of the box."""
        return filters.along_axes(fields, self.interpolation([*map(np.arange, extent(self.box))]))

    def interpolation(self, lines: Sequence[Array]) -> list[Floats]:
        return [taps.matrix() for taps in self.taps(lines)]

    def taps(self, lines: Sequence[Array]) -> list[filters.Taps]:
        """Return the filters from the nodes to a grid, given in coarse voxels of the box."""
        axes = zip(self.places.shape[1:], lines, self.strides, strict=True)
        return [filters.linear_taps(size, line / stride) for size, line, stride in axes]


def deform(
    head: Head, flattened: Floats, affine: Registration, backend: str = "cpu"
) -> Deformation:
    radii = np.linalg.norm(affine.matrix * template.HALF_SIZE_MM, axis=1) + SETTINGS.margin
    ends = (
        np.clip((affine.shift + side * radii) / head.steps, 0, flattened.shape[1:])
        for side in (-1.05, 1.05)
    )
    box = tuple(map(slice, *(end.astype(int).tolist() for end in ends)))
    strides = np.rint(SETTINGS.node / head.steps).clip(1).astype(int)
    lines = [np.arange(p.start, p.stop + n - 1, n) for p, n in zip(box, strides, strict=True)]
    shape, sides = tuple(map(len, lines)), head.steps * strides
    index = np.reshape(np.meshgrid(*lines, indexing="ij"), (3, -1))
    start = affine.in_atlas(head.places(index).astype(float))
    nodes: Any = np.ix_(
        *(line.clip(0, part.stop - 1) for line, part in zip(lines, box, strict=True))
    )
    values = flattened[:, *nodes].reshape(len(flattened), -1).astype(float)
    known = head.known[nodes]

    maps, model, terms = atlas.load()[0], affine.likelihood, likelihood.terms_at(start)
    start = start.reshape(3, *shape)
    near = np.flatnonzero(known & (maps.depth(maps.index(start)) > -SETTINGS.margin))[::3]
    # Composing these steps, or unfolding locally, lowers the Dice of the structures by 0.004.
    demons = Demons(start, known, sides, (1, 1, 1), maps.image, False, backend)
    places = start
    for settings in SETTINGS.rounds:
        flat = places.reshape(3, -1)
        sample = values[:, near], terms[:, near], _priors(flat[:, near])
        model = model.updated(*sample).updated(*sample)
        runs = row_runs(flat.shape[1:], 1 << 15)
        parts = threads.each(partial(_levels, model, values, terms, flat), runs)
        places = demons.run(places, np.concatenate(parts).reshape(shape), settings)
    log_bias = (model.bias @ terms).clip(-1.5, 1.5).reshape(-1, *shape).astype(np.float32)
    model = replace(model, bias=np.zeros(model.bias.shape, np.float32))
    places = demons.unfolded(places, SETTINGS.least_volume, locally=False).astype(np.float32)
    return Deformation(box, tuple(strides.tolist()), places, log_bias, model)


def _priors(places: Floats) -> Floats:
    maps = atlas.load()[0]
    return likelihood.softened(maps.classes(maps.index(places)).astype(float))


def _levels(model: Likelihood, values: Floats, terms: Floats, places: Floats, run: slice) -> Floats:
    """Return the scan's image at some nodes."""
    corrected = model.corrected(values[:, run], terms[:, run])
    return atlas.LEVELS @ model.posteriors(corrected, _priors(places[:, run]))
