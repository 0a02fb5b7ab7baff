"""The results of `segment` and `refine`: solutions together with their image's geometry."""

import io
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuseg.base.arrays import Array, to_host
from gpuseg.base.errors import InputError
from gpuseg.base.lazy import LazyField
from gpuseg.potts.solution import Solution
from gpuseg.reports import report

if TYPE_CHECKING:
    from nibabel import Nifti1Image
    from PIL.Image import Image

    from gpuseg.api.models import Model
    from gpuseg.io.atomic import Writer
    from gpuseg.model.anatomy.space import TemplateSpace


_IN_A_LINE = 4  # classes


@dataclass(frozen=True, eq=False, repr=False)
class LabelMap(Solution):
    """A solution with the geometry of its image, so that it can be saved."""

    _record: report.Record
    _image: Array | None = field(default=None, kw_only=True)
    """(channels, *grid), for the preview. It may be the caller's own array."""
    model: "Model | None" = field(default=None, kw_only=True)

    @property
    def affine(self) -> Array | None:
        """The 4 x 4 matrix from voxels to RAS millimetres, or None if the image had none."""
        affine = self._record.geometry.affine
        return None if affine is None else affine.copy()

    def to_nifti(self) -> "Nifti1Image":
        """Return the labels as a nibabel image, placed as in a NIfTI file from `save`."""
        from gpuseg.io.formats import nifti

        record = self._record
        spacing = record.spacing or (1.0,) * len(record.geometry.shape)
        image = nifti.to_image(to_host(self.labels).copy(), record.geometry, spacing, "label")
        return type(image)(image.dataobj, image.header.get_best_affine(), image.header)

    def table(self) -> list[dict[str, Any]]:
        """Return a row for each class, with the columns of the .tsv that `save` writes.

        `pandas.DataFrame(result.table())` takes it as it is.
        """
        return self._record.classes(None)

    def _summary(self) -> str:
        rows = self.table()
        sizes = [f"{row['name']} {report.size_of(row, rows)}" for row in rows[:_IN_A_LINE]]
        more = f" and {len(rows) - len(sizes)} more" * (len(rows) > len(sizes))
        return f": {' '.join(', '.join(sizes).split())}{more}"

    def _repr_png_(self) -> bytes:
        """Show the QC image in a notebook."""
        picture = io.BytesIO()
        self._picture(self._record.report(self, None)).save(picture, "PNG", compress_level=1)
        return picture.getvalue()

    def preview(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Draw a QC image as a PNG: slices with the labels' outlines, and a histogram."""
        from gpuseg.io import atomic, writing

        path = Path(path)
        writing.check_preview(path)
        atomic.check([path], self._record.inputs, overwrite)
        picture = self._picture(self._record.report(self, None))
        atomic.write_all({path: lambda temporary: picture.save(temporary, "PNG")}, overwrite)

    def _picture(self, details: dict[str, Any]) -> "Image":
        from gpuseg.reports import preview

        image = self.memberships[:1] if self._image is None else self._image
        objects = getattr(self, "objects", None)
        maps = to_host(image), to_host(self.labels), self._record.geometry
        return preview.draw(*maps, details, None if objects is None else to_host(objects))

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        names: Sequence[str] | None = None,
        label: int | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write the label map with the input's geometry, and a .tsv and a .json beside it.

        Parameters
        ----------
        path : path
            Its ending picks the format: .nii.gz, .nii, .mgz, .npy, .png, .tif, .ome.tif, .nrrd,
            .seg.nrrd, .mha, .zarr, .ome.zarr, or .dcm for a DICOM-SEG of a series that
            `gpuseg.load` read. With .stl, .ply or .obj it is the mesh of one label.
        names : one string for each class, optional
        label : int, optional
            For a mesh: the label whose surface it is. By default the last, such as bone in a CT.
        overwrite : bool
            Whether existing files may be replaced. If writing fails, they stay as they were.
        """
        details = self._record.report(self, names)
        content = self._content(Path(path), label, details)
        report.write(Path(path), content, self._record, details, overwrite)

    def _content(self, path: Path, label: int | None, details: dict[str, Any]) -> "Array | Writer":
        """Return the labels, or what writes a mesh. The report then names the mesh's label."""
        from gpuseg.api import meshing
        from gpuseg.api.grid import Grid
        from gpuseg.io.formats import meshes
        from gpuseg.io.geometry.affines import Layout

        record = self._record
        if not meshes.is_mesh(path):
            if label is not None:
                raise InputError(f"a label can be chosen only for a mesh, and {path} is none")
            return to_host(self.labels)
        label = record.values[-1] if label is None else label
        if label not in record.values:
            raise InputError(f"there is no label {label!r}; the labels are {record.values}")
        details["mesh_label"] = int(label)
        fractions = getattr(self, "fractions", None)
        soft = None if fractions is None else to_host(fractions[record.values.index(label)])
        grid = Grid(record.geometry, record.spacing, Layout.canonical(record.geometry), np)
        return meshing.writer(path, to_host(self.labels), [label], grid, soft)


@dataclass(frozen=True, eq=False, repr=False)
class Refinement(LabelMap):
    """The result of `refine`: a `Solution` with `save`, `preview` and `table`."""


@dataclass(frozen=True, eq=False, repr=False)
class Segmentation(LabelMap):
    """The result of `segment`: a `Solution` with `save`, `preview`, `table` and these.

    Attributes
    ----------
    means : array of shape (classes,), or (classes, channels) for an image with channels
        The class means of the model, after any bias correction. With seeds alone, the image's
        mean over each class.
    bias_field : float32 array shaped like the image, or None without `bias=True`
        The image divided by it is the corrected image. It is 1 outside the mask.
    corrected : array shaped like the image, or None without `bias=True`
        The image corrected for the bias field.
    fractions : float32 array of shape (classes, *grid), or None without `fractions=True`
        The fraction of each voxel that each class fills. They sum to 1 where a label is set, and
        are 0 elsewhere. These are partial volumes, which `memberships` are not.
    objects : integer array shaped like `labels`, or None without `preset="nuclei"`
        0, and a number from 1 for each nucleus. Unlike in `labels`, small holes are filled and
        specks are left out.
    icv_ml : float or None
        With a brain preset, the intracranial volume in mL. It is None without such a preset, for
        a skull-stripped scan, and if the registration failed or much of the brain is out of view.
    connected : list of int
        The labels whose strokes were taken to mark objects. It is empty if the strokes were taken
        as samples of classes that recur.
    model : Model or None
        The model that was fitted or given, for use on other images. It is None if the strokes
        marked objects, whose model belongs to this image.
    """

    means: Array
    bias_field: Array | None
    corrected: Array | None = None
    fractions: Array | None = None
    objects: Array | None = None
    _space: "TemplateSpace | None" = field(default=None, kw_only=True)

    @property
    def icv_ml(self) -> float | None:
        return self._record.measurements.get("icv_ml")

    @property
    def connected(self) -> list[int]:
        return list(self._record.parameters["connected"])


for _name in ("fractions", "bias_field", "corrected", "_image"):
    setattr(Segmentation, _name, LazyField(_name))
