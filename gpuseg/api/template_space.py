"""A head's results in the template's space: the warp, the modulated maps and regional volumes."""

import os
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuseg.base.arrays import Array, Floats, Integers, to_host
from gpuseg.base.errors import InputError
from gpuseg.base.lazy import now
from gpuseg.imaging.scene import Grid
from gpuseg.io.geometry.affines import LPS, Geometry, Layout
from gpuseg.presets.brain import atlas, template, transform
from gpuseg.presets.brain.atlas import GREY
from gpuseg.presets.brain.transform import Transform

if TYPE_CHECKING:
    from nibabel import Nifti1Image

_GRID = Geometry(transform.SHAPE, (template.VOXEL_MM,) * 3, transform.AFFINE)
_MOST_REGIONS = 5000
_LEAST_INSIDE = 0.8  # the fraction of an atlas's voxels that must lie in the template's brain
_BRAIN_MARGIN_MM = 8.0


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


def require_orientation(geometry: Geometry) -> None:
    if not geometry.is_oriented or len(Layout.canonical(geometry).order) < 3:
        raise InputError(
            "--warp, --mni and --atlas need a volume whose orientation is known; give a DICOM "
            "series, or a NIfTI image whose qform or sform is set"
        )


class TemplateSpace:
    """A head's results in the space MNI152NLin2009aSym, on nilearn's grid of 2 mm.

    Each is computed when it is first read. `modulated` and `regions` need the partial volumes of
    CSF, grey and white matter. If the result does not have those, as with "brain-structures" or a
    saved model, the tissues are segmented once more, with the same registration.
    """

    def __init__(self, registered: Transform, grid: Grid, fractions: Array) -> None:
        self._transform, self._fractions = registered, fractions
        self._geometry, self._voxel_ml = grid.geometry, grid.voxel_ml or 0

    @property
    def _tissues(self) -> Floats:
        """The fractions in the layout that is solved."""
        require_orientation(self._geometry)
        return Layout.canonical(self._geometry).apply(to_host(now(self._fractions)))

    @cached_property
    def warp(self) -> "Nifti1Image":
        """The displacement field, in LPS mm, from each point of the template to that of the scan.

        ITK and ANTs resample the scan into the template's space with it.
        """
        geometry, layout = self._geometry, Layout.canonical(self._geometry)
        require_orientation(geometry)
        assert geometry.affine is not None
        index = self._transform.sources[np.argsort(layout.order)].T
        index = np.where(layout.flipped, np.subtract(geometry.shape, 1) - index, index)
        scan = index @ geometry.affine[:3, :3].T + geometry.affine[:3, 3]
        points = np.indices(transform.SHAPE).T * template.VOXEL_MM + transform.AFFINE[:3, 3]
        field = ((scan - points) * LPS.diagonal()[:3]).transpose(2, 1, 0, 3)
        return _image(field[:, :, :, None], "vector")

    @cached_property
    def modulated(self) -> "Nifti1Image":
        """The maps of CSF, grey and white matter, scaled so that each keeps its volume."""
        maps = self._transform.modulated(self._tissues, self._voxel_ml)
        return _image(np.moveaxis(maps, 0, -1), "none")

    def regions(self, atlas: str | os.PathLike[str]) -> list[dict[str, Any]]:
        """Return the `index`, `name` and `gm_volume_ml` of each region of an atlas's file."""
        parcellation, grey = Parcellation.read(Path(atlas)), self._tissues[GREY]
        sums = self._transform.regional_sums(grey, parcellation.regions, parcellation.affine)
        names, millilitres = parcellation.names, (sums * self._voxel_ml).tolist()
        return [
            {"index": label, "name": names.get(label, str(label)), "gm_volume_ml": volume}
            for label, volume in zip(parcellation.labels, millilitres, strict=True)
            if label
        ]


def _image(values: Floats, intent: str) -> "Nifti1Image":
    from nibabel import Nifti1Image

    from gpuseg.io.formats import nifti

    header = nifti.to_image(np.zeros(transform.SHAPE, np.float32), _GRID, (1,) * 3, intent).header
    header["sform_code"] = header["qform_code"] = 4  # MNI 152
    return Nifti1Image(values.astype(np.float32), header.get_best_affine(), header)
