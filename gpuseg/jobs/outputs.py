"""The files that one subject's result goes to."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg.api.results import LabelMap
from gpuseg.base.arrays import Array
from gpuseg.base.errors import InputError
from gpuseg.io import atomic, report, writing

MAPS = {
    "memberships": "probseg",
    "bias_field": "biasfield",
    "fractions": "fractions",
    "corrected": "corrected",
}
"""A result's arrays of real numbers, and how a batch ends the names of their files."""


@dataclass(frozen=True)
class Outputs:
    labels: Path
    maps: dict[str, Path] = field(default_factory=dict)
    """Where those of `MAPS` go that are wanted."""
    preview: Path | None = None
    names: tuple[str, ...] | None = None
    overwrite: bool = False

    def paths(self) -> list[Path]:
        extras = (*self.maps.values(), self.preview)
        return [self.labels, *report.sidecars_of(self.labels), *filter(None, extras)]

    def check_formats(self, ndim: int | None = None) -> None:
        writing.ending_of(self.labels, ndim)
        for path in self.maps.values():
            writing.ending_of(path, ndim, labels=False)
        if self.preview is not None and self.preview.suffix.lower() != ".png":
            raise InputError(f"the preview {self.preview} must end in .png")

    def write(self, result: LabelMap, backdrop: Array, extra: dict[str, Any]) -> dict[str, Any]:
        """Write every file, or none. Returns the report."""
        record = result._record
        geometry, spacing = record.geometry, record.spacing
        details = record.report(result, self.names) | extra
        arrays = {self.labels: result.labels}
        for name, path in self.maps.items():
            array = getattr(result, name).astype(np.float32, copy=False)
            has_channels = name in ("bias_field", "corrected") and array.ndim > len(geometry.shape)
            arrays[path] = np.moveaxis(array, -1, 0) if has_channels else array
        writers = {path: writing.writer(path, a, geometry, spacing) for path, a in arrays.items()}
        if self.preview is not None:
            from gpuseg.io.preview import write_preview

            names = {row["index"]: row["name"] for row in details["classes"]}
            writers[self.preview] = lambda path: write_preview(
                path, backdrop, result.labels, geometry, spacing, names
            )
        atomic.write_all(writers | report.sidecar_writers(self.labels, details), self.overwrite)
        return details
