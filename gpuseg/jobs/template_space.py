"""A head's results in the template's space: the warp, the modulated maps and regional volumes."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from gpuseg.api.results import Segmentation
from gpuseg.base.arrays import Array, Floats, Integers
from gpuseg.base.errors import InputError
from gpuseg.io import compression, legends, reading
from gpuseg.io.atomic import Writer
from gpuseg.io.formats import nifti
from gpuseg.io.geometry.affines import LPS, Geometry, Layout
from gpuseg.model.anatomy import atlas, space, template
from gpuseg.model.anatomy.space import TemplateSpace

_GRID = Geometry(space.SHAPE, (template.VOXEL_MM,) * 3, space.AFFINE)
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
        volume = reading.read(path, indices=True)
        geometry, maps = volume.geometry, volume.frames_as_channels().data[0]
        if len(maps) > 1 or maps.ndim != 4 or geometry.affine is None or geometry.is_picture:
            raise InputError(
                f"the atlas {path} must be one 3-D label map with an affine in MNI space; of a "
                "probabilistic atlas, give the map of the likeliest regions"
            )
        values = np.nan_to_num(maps[0])
        labels = np.unique(np.rint(values))
        if abs(values - np.rint(values)).max() > 1e-2 or len(labels) > _MOST_REGIONS:
            raise InputError(
                f"the atlas {path} has values that are no labels; it must hold a whole number for "
                "each region, and be resampled by the nearest neighbour only"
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
        given = {k: entry.name for k, entry in legends.of(volume).items() if entry.name}
        numbers = labels.astype(int).tolist()
        counts = Counter(given.values())
        names = {k: name if counts[name] == 1 else f"{name}_{k}" for k, name in given.items()}
        return cls(np.searchsorted(labels, np.rint(values)), numbers, names, geometry.affine)


def require_orientation(geometry: Geometry) -> None:
    if not geometry.is_oriented or len(Layout.canonical(geometry).order) < 3:
        raise InputError(
            "--warp, --mni and --atlas need a volume whose orientation is known; give a DICOM "
            "series, or a NIfTI image whose qform or sform is set"
        )


@dataclass(frozen=True)
class Normalised:
    """A result of a brain preset. For all but the warp, it has the fractions of three tissues."""

    result: Segmentation
    registered: TemplateSpace | None

    @property
    def _space(self) -> TemplateSpace:
        if self.registered is None:
            raise InputError(
                "the registration to the adult brain template failed, so --warp, --mni and --atlas "
                "cannot be made; check the voxel size and that the scan is of a whole human head"
            )
        return self.registered

    @property
    def _geometry(self) -> Geometry:
        return self.result._record.geometry

    @property
    def _fractions(self) -> tuple[Array, float]:
        """Return them in the layout that is solved, and the volume of a voxel in mL."""
        voxel_ml = self._geometry.voxel_ml(self.result._record.spacing)
        assert self.result.fractions is not None and voxel_ml is not None
        return Layout.canonical(self._geometry).apply(self.result.fractions), voxel_ml

    def warp(self, path: Path) -> Writer:
        """ITK adds the field, in LPS mm, to a point of the template to get that of the scan."""
        geometry, layout = self._geometry, Layout.canonical(self._geometry)
        assert geometry.affine is not None
        index = self._space.sources[np.argsort(layout.order)].T
        index = np.where(layout.flipped, np.subtract(geometry.shape, 1) - index, index)
        scan = index @ geometry.affine[:3, :3].T + geometry.affine[:3, 3]
        own = np.indices(space.SHAPE).T * template.VOXEL_MM + space.AFFINE[:3, 3]
        field = ((scan - own) * LPS.diagonal()[:3]).transpose(2, 1, 0, 3)
        return partial(_write, path, field[:, :, :, None], "vector")

    def modulated(self, path: Path) -> Writer:
        return partial(
            _write, path, np.moveaxis(self._space.modulated(*self._fractions), 0, -1), "none"
        )

    def regions(self, parcellation: Parcellation) -> list[dict[str, Any]]:
        fractions, voxel_ml = self._fractions
        grey = fractions[atlas.GREY]
        sums = self._space.regional_sums(grey, parcellation.regions, parcellation.affine)
        return [
            {"index": k, "name": parcellation.names.get(k, str(k)), "gm_volume_ml": n * voxel_ml}
            for k, n in zip(parcellation.labels, sums.tolist(), strict=True)
            if k
        ]


def _write(name: Path, values: Floats, intent: str, path: Path) -> None:
    header = nifti.to_image(np.zeros(space.SHAPE, np.float32), _GRID, (1,) * 3, intent).header
    header["sform_code"] = header["qform_code"] = 4  # MNI 152
    with compression.open_output(path, name.name.lower().endswith(".gz")) as stream:
        image = nib.Nifti1Image(values.astype(np.float32), None, header)
        image.to_file_map(image.make_file_map({"image": stream}))
