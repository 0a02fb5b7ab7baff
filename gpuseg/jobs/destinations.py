"""Where one subject's result goes, and how each kind of output is checked and written."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from gpuseg.api import models
from gpuseg.api.files import ResultFiles
from gpuseg.api.models import Model
from gpuseg.base.declarations import Output
from gpuseg.base.errors import InputError
from gpuseg.io import compression, writing
from gpuseg.io.atomic import OnStaged, Writer
from gpuseg.io.formats import meshes
from gpuseg.io.geometry.affines import Geometry
from gpuseg.jobs.outputs import OUTPUTS
from gpuseg.reports import report


@dataclass(frozen=True)
class Destinations:
    labels: Path
    files: dict[str, Path] = field(default_factory=dict)
    """For those of `OUTPUTS` that are wanted."""
    names: tuple[str, ...] | None = None
    overwrite: bool = False
    tissues: tuple[Path, ...] = ()
    """For each class, a file with its fractions alone."""
    mesh_label: int | None = None
    picture: Path | None = None
    """The preview as a JPEG, for a cohort's page. It is not part of the result."""
    on_staged: OnStaged | None = None

    @property
    def wanted(self) -> list[Output]:
        return [OUTPUTS[name] for name in self.files]

    def paths(self) -> list[Path]:
        return [self.labels, *report.sidecars_of(self.labels), *self.files.values(), *self.tissues]

    def check_formats(self, geometry: Geometry | None = None) -> None:
        ndim = None if geometry is None else len(geometry.shape)
        writing.ending_of(self.labels, ndim)
        if geometry is not None:
            writing.check_source(self.labels, geometry)
        if self.mesh_label is not None and not meshes.is_mesh(self.labels):
            raise InputError("--mesh-label needs an output that ends in .stl, .ply or .obj")
        for name, path in self.files.items():
            _check_format(OUTPUTS[name].kind, path, ndim)

    def write(self, files: ResultFiles) -> None:
        """Write every file, or none."""
        rows, writers = files.report["classes"], {}
        if self.tissues:
            maps = zip(self.tissues, files.map("fractions"), strict=True)
            writers = {path: files.writer(path, fractions) for path, fractions in maps}
        if self.tissues and all(row["name"] in report.STANDARD_LABELS for row in rows):
            for row in rows:  # a BIDS derivative says what its labels stand for
                row["mapping"] = report.STANDARD_LABELS[row["name"]]
        if regions := files.report.get("regions"):
            for row in rows:
                row |= report.regional_columns(regions)
        # A picture shows the report, to which the others may add.
        for output in sorted(self.wanted, key=lambda output: output.kind == "picture"):
            writers[self.files[output.name]] = self._writer(output, files)
        if self.picture is not None:
            writers[self.picture] = partial(
                files.picture.save, format="JPEG", quality=88, subsampling=0
            )
        files.write(self.labels, self.overwrite, writers, self.on_staged, self.mesh_label)

    def _writer(self, output: Output, files: ResultFiles) -> Writer:
        content, path = output.content(files), self.files[output.name]
        if output.kind == "picture":
            return partial(content.save, format="PNG")
        if output.kind == "template":
            return partial(_write_nifti, content, path.name.lower().endswith(".gz"))
        if output.kind == "model":
            return self.model_writer(content)
        if output.kind == "objects":
            files.report[output.name] = int(content.max())
        return files.writer(path, content)

    def model_writer(self, model: Model | None) -> Writer:
        if model is None:
            raise InputError(f"{models.OF_OBJECTS}; give --connected none, or use gpuseg train")
        return models.writer(model, self.names)


def _check_format(kind: str, path: Path, ndim: int | None) -> None:
    if kind == "map":
        writing.ending_of(path, ndim, labels=False)
    elif kind == "picture":
        writing.check_preview(path)
    elif kind == "model":
        models.check_path(path)
    elif kind == "template" and not path.name.lower().endswith((".nii", ".nii.gz")):
        raise InputError(f"{path} must end in .nii.gz or .nii")
    elif kind == "objects" and writing.ending_of(path, ndim) in (".dcm", *meshes.ENDINGS):
        raise InputError(f"{path} cannot hold objects; use .tif or .nii.gz")


def _write_nifti(image: Any, is_compressed: bool, path: Path) -> None:
    with compression.open_output(path, is_compressed) as stream:
        image.to_file_map(image.make_file_map({"image": stream}))
