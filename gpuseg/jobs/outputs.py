"""The files that one subject's result goes to."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg.api.results import LabelMap
from gpuseg.base.arrays import Array
from gpuseg.base.errors import InputError
from gpuseg.io import atomic, report, writing


@dataclass(frozen=True)
class Outputs:
    labels: Path
    memberships: Path | None = None
    bias_field: Path | None = None
    preview: Path | None = None
    names: tuple[str, ...] | None = None
    overwrite: bool = False

    def paths(self) -> list[Path]:
        extras = (self.memberships, self.bias_field, self.preview)
        return [self.labels, *report.sidecars_of(self.labels), *filter(None, extras)]

    def check_formats(self, ndim: int | None = None) -> None:
        writing.ending_of(self.labels, ndim)
        for path in filter(None, (self.memberships, self.bias_field)):
            writing.ending_of(path, ndim, labels=False)
        if self.preview is not None and self.preview.suffix.lower() != ".png":
            raise InputError(f"the preview {self.preview} must end in .png")

    def write(self, result: LabelMap, backdrop: Array, extra: dict[str, Any]) -> dict[str, Any]:
        """Write every file, or none. Returns the report."""
        record = result._record
        geometry, spacing = record.geometry, record.spacing
        details = record.report(result, self.names) | extra
        arrays = {self.labels: result.labels}
        if self.memberships is not None:
            arrays[self.memberships] = result.memberships
        if self.bias_field is not None:
            shading = result.bias_field  # type: ignore[attr-defined]
            has_channels = shading.ndim > len(geometry.shape)
            arrays[self.bias_field] = np.moveaxis(shading, -1, 0) if has_channels else shading
        writers = {path: writing.writer(path, a, geometry, spacing) for path, a in arrays.items()}
        if self.preview is not None:
            from gpuseg.io.preview import write_preview

            names = {row["index"]: row["name"] for row in details["classes"]}
            writers[self.preview] = lambda path: write_preview(
                path, backdrop, result.labels, geometry, spacing, names
            )
        atomic.write_all(writers | report.sidecar_writers(self.labels, details), self.overwrite)
        return details
