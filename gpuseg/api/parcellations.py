"""A user's parcellation in MNI space."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpuseg.base.arrays import Array, Floats, Integers
from gpuseg.base.errors import InputError
from gpuseg.presets.brain import atlas, structures, template
from gpuseg.presets.brain.parcels import CORTEX

_MOST_REGIONS = 5000
_LEAST_INSIDE = 0.8  # the fraction of an atlas's voxels that must lie in the template's brain
_BRAIN_MARGIN_MM = 8.0
_LEAST_GREY = 0.4  # the fraction of grey matter below which a region is white matter or fluid
_REACH_MM = 8.0  # from which a voxel of the cortex takes a region
_WHOLE_CORTEX = 0.85  # the fraction of it in that reach from which a parcellation is meant for all
_AROUND_CORTEX = (*CORTEX, 2, 41, 24)


@dataclass(frozen=True)
class Parcellation:
    regions: Integers
    """The index in `labels` of each voxel."""
    labels: list[int]
    names: dict[int, str]
    affine: Floats

    @classmethod
    def read(cls, path: Path) -> "Parcellation":
        from gpuseg.api import label_maps
        from gpuseg.io import marks

        (volume,) = marks.read([path])
        geometry = volume.geometry
        is_single = volume.data.shape[:2] == (1, 1) and len(geometry.shape) == 3
        if not is_single or geometry.affine is None or geometry.is_picture:
            raise InputError(
                f"the atlas {path} must be one 3-D label map with an affine in MNI space; of a "
                "probabilistic atlas, give the map of the likeliest regions"
            )
        segments = marks.placed(label_maps.read(volume, f"the atlas {path}"), None)
        values = segments.flattened()[0]
        labels = np.unique(values)
        if len(labels) > _MOST_REGIONS:
            raise InputError(
                f"the atlas {path} has {len(labels)} values, so they are no labels; it must hold a "
                "whole number for each region, and be resampled by the nearest neighbour only"
            )
        if not labels.any():
            raise InputError(f"the atlas {path} is zero everywhere")
        places: Floats = (
            np.argwhere(values)[::7].astype(float) @ geometry.affine[:3, :3].T
            + geometry.affine[:3, 3]
        )
        maps = atlas.load()[0]
        inside = np.mean(
            maps.depth(maps.index((places - template.CENTRE_MM).T)) > -_BRAIN_MARGIN_MM
        )
        if inside < _LEAST_INSIDE:
            raise InputError(
                f"only {inside:.0%} of the atlas {path} lies in the template's brain; it must be "
                "in MNI space"
            )
        given = {k: entry.name for k, entry in segments.legend.items() if entry.name}
        numbers = labels.astype(int).tolist()
        counts = Counter(given.values())
        names = {k: name if counts[name] == 1 else f"{name}_{k}" for k, name in given.items()}
        return cls(np.searchsorted(labels, values), numbers, names, geometry.affine)

    def regions_at(self, places: Floats) -> Integers:
        """Return the index in `labels` for grey matter at (3, n) of the template, or -1 for none.

        A parcellation of the cortex is often one person's ribbon, which misses half of another's.
        So cortex that lies in no region of grey matter takes the nearest one on its side.
        """
        from scipy import spatial

        regions = self._looked_up(places)
        nodes = (np.argwhere(template.depth() > 0) - template.origin()).T * template.VOXEL_MM
        grey = template.tissues()[0][template.depth() > 0]
        numbers, anatomy = self._looked_up(nodes) + 1, structures.likeliest(nodes)

        def mean(values: Array) -> Floats:
            size = len(self.labels) + 1
            return np.bincount(numbers, values, size) / np.bincount(numbers, minlength=size).clip(1)

        is_grey = (mean(grey) > _LEAST_GREY) & (np.array([0, *self.labels]) != 0)
        is_source = (is_grey & (mean(np.isin(anatomy, _AROUND_CORTEX)) > 0.5))[numbers]
        if not is_source.any():
            return regions
        tree = spatial.KDTree(_sides_apart(nodes[:, is_source]))
        cortex = nodes[:, np.isin(anatomy, CORTEX)][:, ::7]
        if np.mean(tree.query(_sides_apart(cortex))[0] < _REACH_MM) < _WHOLE_CORTEX:
            return regions
        lost = np.flatnonzero(~is_grey[regions + 1])
        classes, costs = structures.candidates(places[:, lost])
        is_near = np.isin(np.take(structures.LABELS, classes), CORTEX) & (costs < structures.ABSENT)
        lost = lost[is_near.any(0) & np.isin(structures.likeliest(places[:, lost]), _AROUND_CORTEX)]
        distances, nearest = tree.query(
            _sides_apart(places[:, lost]), distance_upper_bound=_REACH_MM
        )
        is_reached = np.isfinite(distances)
        regions[lost[is_reached]] = numbers[is_source][nearest[is_reached]] - 1
        return regions

    def _looked_up(self, places: Floats) -> Integers:
        points = places.T + (template.CENTRE_MM - self.affine[:3, 3])
        index = np.floor(points @ np.linalg.inv(self.affine[:3, :3]).T + 0.5).astype(int)
        within = ((index >= 0) & (index < self.regions.shape)).all(axis=1)
        regions = np.full(len(index), -1)
        regions[within] = self.regions[*index[within].T]
        return regions


def _sides_apart(places: Floats) -> Floats:
    """Return (n, 3), with the hemispheres out of each other's reach."""
    return places.T + np.outer(np.sign(places[0]), [2 * _REACH_MM, 0, 0])
