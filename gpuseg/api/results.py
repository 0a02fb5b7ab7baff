"""The results of `segment` and `refine`: solutions together with their image's geometry."""

import io
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpuseg.api.files import ResultFiles
from gpuseg.base.arrays import Array, to_host
from gpuseg.base.lazy import LazyField
from gpuseg.io import atomic, writing
from gpuseg.potts.solution import Solution
from gpuseg.reports.report import Record, size_of, to_json

if TYPE_CHECKING:
    from nibabel import Nifti1Image

    from gpuseg.api.models import Model
    from gpuseg.api.template_space import TemplateSpace


_IN_A_LINE = 4  # classes


@dataclass(frozen=True, eq=False, repr=False)
class LabelMap(Solution):
    """A solution with the geometry of its image, so that it can be saved."""

    _record: Record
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
        sizes = [f"{row['name']} {size_of(row, rows)}" for row in rows[:_IN_A_LINE]]
        more = f" and {len(rows) - len(sizes)} more" * (len(rows) > len(sizes))
        return f": {' '.join(', '.join(sizes).split())}{more}"

    @property
    def report(self) -> dict[str, Any]:
        """The dictionary that the .json of `save` holds. Each call returns a new copy."""
        return json.loads(to_json(self._record.report(self, None)))

    def _repr_png_(self) -> bytes:
        """Show the QC image in a notebook."""
        picture = io.BytesIO()
        ResultFiles(self).picture.save(picture, "PNG", compress_level=1)
        return picture.getvalue()

    def preview(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Draw a QC image as a PNG: slices with the labels' outlines, and a histogram."""
        path = Path(path)
        writing.check_preview(path)
        atomic.check([path], self._record.inputs, overwrite)
        atomic.write_all({path: partial(ResultFiles(self).picture.save, format="PNG")}, overwrite)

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
            For a mesh: the label whose surface it is. By default the objects of a box or of
            strokes, and otherwise the last, such as bone in a CT.
        overwrite : bool
            Whether existing files may be replaced. If writing fails, they stay as they were.
        """
        ResultFiles(self, names).write(Path(path), overwrite, mesh_label=label)


@dataclass(frozen=True, eq=False, repr=False)
class Refinement(LabelMap):
    """The result of `refine`: a `Solution` with `save`, `preview`, `table` and `report`."""


@dataclass(frozen=True, eq=False, repr=False)
class Segmentation(LabelMap):
    """The result of `segment`: a `Solution` with `save`, `preview`, `table`, `report` and these.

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
    objects : integer array shaped like `labels`, or None without "nuclei" or "brain-lesions"
        0, and a number from 1 for each nucleus or lesion. Unlike in `labels`, small holes in nuclei
        are filled and specks are left out.
    icv_ml : float or None
        With a brain preset, the intracranial volume in mL. It is None without such a preset, for
        a skull-stripped scan, and if the registration failed or much of the brain is out of view.
    connected : list of int
        The labels whose strokes were taken to mark objects. It is empty if the strokes were taken
        as samples of classes that recur.
    model : Model or None
        The model that was fitted or given, for use on other images. It is None if the strokes
        marked objects, and with the presets of fixed classes, as those models belong to their
        image.
    template_space : TemplateSpace or None
        With a brain preset, the way to MNI space and back: `to_template`, `to_native`, `warp`,
        `inverse_warp`, the `modulated` maps and `regions`. It is None without such a preset, and if
        the registration failed.
    """

    means: Array
    bias_field: Array | None
    corrected: Array | None = None
    fractions: Array | None = None
    objects: Array | None = None
    template_space: "TemplateSpace | None" = field(default=None, kw_only=True)
    _maps: Mapping[str, Array] = field(default_factory=dict, kw_only=True)
    """Those of the preset's `Findings`."""

    @property
    def icv_ml(self) -> float | None:
        return self._record.measurements.get("icv_ml")

    @property
    def connected(self) -> list[int]:
        return list(self._record.parameters["connected"])


for _name in ("fractions", "bias_field", "corrected", "_image"):
    setattr(Segmentation, _name, LazyField(_name))
