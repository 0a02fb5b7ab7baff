"""The files that one subject's result goes to."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg.api import models
from gpuseg.api.models import Model
from gpuseg.api.results import LabelMap
from gpuseg.base.errors import InputError
from gpuseg.io import writing
from gpuseg.io.atomic import OnStaged, Writer
from gpuseg.io.formats import meshes
from gpuseg.io.geometry.affines import Geometry
from gpuseg.jobs.bids import STANDARD_LABELS
from gpuseg.morphometry import objects
from gpuseg.reports import report

MAPS = {
    "memberships": "probseg",
    "bias_field": "biasfield",
    "fractions": "fractions",
    "corrected": "corrected",
}
"""A result's arrays of real numbers, and how a batch ends the names of their files."""
OF_BRAINS = ("brain_mask", "stripped", "warp", "mni")
"""The files that need a brain preset."""


@dataclass(frozen=True)
class Outputs:
    labels: Path
    maps: dict[str, Path] = field(default_factory=dict)
    """Where those of `MAPS` go that are wanted."""
    preview: Path | None = None
    names: tuple[str, ...] | None = None
    overwrite: bool = False
    tissues: tuple[Path, ...] = ()
    """For each class, a file with its fractions alone."""
    brain_mask: Path | None = None
    stripped: Path | None = None
    warp: Path | None = None
    mni: Path | None = None
    objects: Path | None = None
    mesh_label: int | None = None
    model: Path | None = None
    picture: Path | None = None
    """The preview as a JPEG, for a cohort's page. It is not part of the result."""
    on_staged: OnStaged | None = None

    def paths(self) -> list[Path]:
        brains = (getattr(self, name) for name in OF_BRAINS)
        extras = (
            *self.maps.values(),
            *self.tissues,
            *brains,
            self.objects,
            self.preview,
            self.model,
        )
        return [self.labels, *report.sidecars_of(self.labels), *filter(None, extras)]

    def check_formats(self, geometry: Geometry | None = None) -> None:
        ndim = None if geometry is None else len(geometry.shape)
        writing.ending_of(self.labels, ndim)
        if geometry is not None:
            writing.check_source(self.labels, geometry)
        for path in filter(None, (*self.maps.values(), self.brain_mask, self.stripped)):
            writing.ending_of(path, ndim, labels=False)
        if self.objects and writing.ending_of(self.objects, ndim) in (".dcm", *meshes.ENDINGS):
            raise InputError(f"{self.objects} cannot hold objects; use .tif or .nii.gz")
        if self.mesh_label is not None and not meshes.is_mesh(self.labels):
            raise InputError("--mesh-label needs an output that ends in .stl, .ply or .obj")
        for path in filter(None, (self.warp, self.mni)):
            if not path.name.lower().endswith((".nii", ".nii.gz")):
                raise InputError(f"{path} must end in .nii.gz or .nii")
        if self.preview is not None:
            writing.check_preview(self.preview)
        if self.model is not None:
            models.check_path(self.model)

    def model_writers(self, model: Model | None) -> dict[Path, Writer]:
        if self.model is None:
            return {}
        if model is None:
            raise InputError(f"{models.OF_OBJECTS}; give --connected none, or use gpuseg train")
        return {self.model: model._writer(self.names)}

    def write(
        self, result: LabelMap, extra: dict[str, Any], further: dict[Path, Writer]
    ) -> dict[str, Any]:
        """Write every file, with the `further` ones, or none. Returns the report."""
        record = result._record
        geometry, spacing = record.geometry, record.spacing
        details = record.report(result, self.names) | extra
        if self.tissues and all(row["name"] in STANDARD_LABELS for row in details["classes"]):
            for row in details["classes"]:  # a BIDS derivative says what its labels stand for
                row["mapping"] = STANDARD_LABELS[row["name"]]
        arrays = {}
        for name, path in self.maps.items():
            array = getattr(result, name).astype(np.float32, copy=False)
            has_channels = name in ("bias_field", "corrected") and array.ndim > len(geometry.shape)
            arrays[path] = np.moveaxis(array, -1, 0) if has_channels else array
        if self.tissues:
            arrays |= zip(self.tissues, getattr(result, "fractions"), strict=True)  # noqa: B009
        if regions := extra.get("regions"):
            for row in details["classes"]:
                row |= report.regional_columns(regions)
        if self.objects is not None:
            if (found := getattr(result, "objects", None)) is None:
                found = objects.components(
                    np.where(result.labels == record.values[0], 0, result.labels)
                )
            arrays[self.objects], details["objects"] = found, int(found.max())
        if self.brain_mask is not None:
            arrays[self.brain_mask] = (result.labels > 0).view(np.uint8)
        writers = {path: writing.writer(path, a, geometry, spacing) for path, a in arrays.items()}
        writers |= further | self.model_writers(result.model)
        if self.preview or self.picture:
            drawn = result._picture(details)
            for shown, kind in ((self.preview, "PNG"), (self.picture, "JPEG")):
                if shown is not None:
                    writers[shown] = partial(drawn.save, format=kind, quality=88, subsampling=0)
        content = result._content(self.labels, self.mesh_label, details)
        report.write(self.labels, content, record, details, self.overwrite, writers, self.on_staged)
        return details
