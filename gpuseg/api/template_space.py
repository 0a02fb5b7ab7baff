"""A head's results in the template's space: the warps, the modulated maps and regional volumes."""

import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuseg.api import images
from gpuseg.base.arrays import Array, Floats, whole
from gpuseg.base.errors import InputError, warn
from gpuseg.imaging.lattice import to_fine
from gpuseg.imaging.scene import Grid
from gpuseg.io.geometry.affines import LPS, Geometry, Layout
from gpuseg.presets.brain import template, transform
from gpuseg.presets.brain.atlas import GREY
from gpuseg.presets.brain.transform import Transform

if TYPE_CHECKING:
    from nibabel import Nifti1Image

_MNI = 4  # NIfTI's code for that space


def require_orientation(geometry: Geometry) -> None:
    if not geometry.is_oriented or len(Layout.canonical(geometry).order) < 3:
        raise InputError(
            "--warp, --inverse-warp, --mni and --atlas need a volume whose orientation is known; "
            "give a DICOM series, or a NIfTI image whose qform or sform is set"
        )


class TemplateSpace:
    """A head's results in the space MNI152NLin2009aSym. Each is computed when it is first read.

    Images in that space are on nilearn's grid of 2 mm.
    """

    def __init__(self, registered: Transform, grid: Grid, tissues: Callable[[], Floats]) -> None:
        self._transform, self._make_tissues, self._box = registered, tissues, grid.box
        self._geometry, self._voxel_ml = grid.geometry, grid.voxel_ml or 0

    @cached_property
    def _tissues(self) -> Floats:
        """The fractions of CSF, grey and white matter, within the box that was solved."""
        require_orientation(self._geometry)
        return self._make_tissues()

    def _world(self, for_itk: bool = False) -> Floats:
        """Return the affine from the layout that is solved to the scan's RAS millimetres."""
        from gpuseg.io.formats import nifti

        geometry, layout = self._geometry, Layout.canonical(self._geometry)
        require_orientation(geometry)
        affine = nifti.itk_affine(geometry) if for_itk else geometry.affine
        assert affine is not None
        if affine is not geometry.affine and not np.allclose(affine, geometry.placement(())):
            warn(
                "the scan's qform and sform differ, and ITK and ANTs place it by its qform, so the "
                "warps do too; other scans must be aligned with that"
            )
        flips = np.diag([*np.where(layout.flipped, -1.0, 1.0), 1])
        flips[:3, 3] = np.multiply(layout.flipped, np.subtract(geometry.shape, 1))
        return (affine @ flips)[:, [*layout.order, 3]]

    @cached_property
    def warp(self) -> "Nifti1Image":
        """The displacement field, in LPS mm, from each point of the template to that of the scan.

        ITK and ANTs resample the scan into the template's space with it. Its grid covers the usual
        MNI grids.
        """
        scan = _mapped(self._world(for_itk=True), self._transform.sources)
        return _field(scan, transform.WIDE_AFFINE, _MNI)

    @cached_property
    def inverse_warp(self) -> "Nifti1Image":
        """The same from each point of the scan to that of the template, on a grid of about 2 mm.

        ITK and ANTs resample an image of the template's space into the scan with it.
        """
        head = self._transform.tissues.head
        coarse = np.diag([*head.lattice.factors, 1.0])
        coarse[:3, 3] = to_fine(0, np.array(head.lattice.factors))
        places = self._transform.continued([np.arange(float(size)) for size in head.filled.shape])
        return _field((places.T + template.CENTRE_MM).T, self._world(for_itk=True) @ coarse, 1)

    @cached_property
    def modulated(self) -> "Nifti1Image":
        """The maps of CSF, grey and white matter, scaled so that each keeps its volume."""
        maps = self._transform.modulated(self._tissues, self._box, self._voxel_ml)
        return _image(np.moveaxis(maps, 0, -1), transform.AFFINE, _MNI)

    def to_template(self, image: Any, labels: bool = False) -> "Nifti1Image":
        """Resample an image that its affine aligns with the scan into the template's space.

        With `labels`, each voxel takes the nearest one's value, and otherwise a linear
        interpolation. Where the image does not reach, the result is 0.
        """
        values, to_index = _read(image)
        index = _mapped(to_index @ self._world(), self._transform.sources[:, *transform.IN_WIDE])
        return _image(_sampled(values, index, labels), transform.AFFINE, _MNI)

    def to_native(self, image: Any, labels: bool = True) -> "Nifti1Image":
        """Resample an image in MNI space, such as an atlas, onto the scan's grid.

        `labels` is as for `to_template`.
        """
        from nibabel import Nifti1Image

        from gpuseg.io.formats import nifti

        (values, to_index), geometry = _read(image), self._geometry
        require_orientation(geometry)
        layout = Layout.canonical(geometry)
        out = np.zeros((len(values), *geometry.shape), values.dtype if labels else np.float32)
        to_index[:3, 3] += to_index[:3, :3] @ template.CENTRE_MM

        def fill(rows: slice, places: Floats) -> None:
            part = _sampled(values, _mapped(to_index, places), labels, squeezed=False)
            layout.apply(out)[:, rows] = np.moveaxis(part, -1, 0)

        self._transform.for_rows(whole(layout.pick(geometry.shape)), fill)
        data = np.moveaxis(out, 0, -1) if len(out) > 1 else out[0]
        header = nifti.to_image(data, geometry, geometry.spacing or (1.0,) * 3, "none").header
        return Nifti1Image(data, header.get_best_affine(), header)

    def regions(self, atlas: str | os.PathLike[str]) -> list[dict[str, Any]]:
        """Return the `index`, `name` and `gm_volume_ml` of each region of an atlas's file."""
        from gpuseg.api.parcellations import Parcellation

        parcellation, grey = Parcellation.read(Path(atlas)), self._tissues[GREY]
        regions = parcellation.regions_at(self._transform.places(self._box)[:, grey > 0])
        sums = np.bincount(regions + 1, grey[grey > 0], len(parcellation.labels) + 1)[1:]
        names, millilitres = parcellation.names, (sums * self._voxel_ml).tolist()
        return [
            {"index": label, "name": names.get(label, str(label)), "gm_volume_ml": volume}
            for label, volume in zip(parcellation.labels, millilitres, strict=True)
            if label
        ]


def _mapped(affine: Floats, points: Floats) -> Floats:
    """Apply an affine to (3, ...)."""
    return np.moveaxis(np.moveaxis(points, 0, -1) @ affine[:3, :3].T + affine[:3, 3], -1, 0)


def _read(image: Any) -> tuple[Array, Floats]:
    """Return (n, *grid), and the affine from RAS millimetres to its voxels."""
    volume = images.as_volume(image, "image")
    if volume is None or volume.affine is None or len(volume.geometry.shape) != 3:
        raise InputError("image must be a volume with an affine, such as a nibabel image")
    values = volume.data.reshape(-1, *volume.geometry.shape)
    return values.view(np.uint8) if values.dtype == bool else values, np.linalg.inv(volume.affine)


def _sampled(values: Array, index: Floats, labels: bool, squeezed: bool = True) -> Array:
    """Return (..., n) for (n, *grid) at (3, ...). If `squeezed`, one map has no last axis."""
    nearest = np.floor(index + 0.5).astype(np.intp)
    within = ((nearest.T >= 0) & (values.shape[1:] > nearest.T)).all(axis=-1).T
    out = np.zeros((*within.shape, len(values)), values.dtype if labels else np.float32)
    if labels:
        out[within] = values[:, *nearest[:, within]].T
    else:
        out[within] = transform.sampled(values, index[:, within]).T
    return out[..., 0] if squeezed and len(values) == 1 else out


def _field(targets: Floats, affine: Floats, code: int) -> "Nifti1Image":
    """Return ITK's displacement field that takes each voxel to (3, *grid) in RAS millimetres."""
    moves = targets - _mapped(affine, np.indices(targets.shape[1:], float))
    field = np.moveaxis(moves, 0, -1) * LPS.diagonal()[:3]
    return _image(field[:, :, :, None].astype(np.float32), affine, code, "vector")


def _image(values: Array, affine: Floats, code: int, intent: str = "none") -> "Nifti1Image":
    from nibabel import Nifti1Image

    image = Nifti1Image(values, affine, dtype=values.dtype)
    image.set_sform(affine, code)
    image.set_qform(affine, code)
    image.header.set_xyzt_units("mm")
    image.header.set_intent(intent)
    return image
