"""What `gpuseg correct` does."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from gpuseg.api.correction import corrected
from gpuseg.api.files import ResultFiles
from gpuseg.io import atomic, marks, reading
from gpuseg.io.geometry import units
from gpuseg.jobs import inputs
from gpuseg.jobs.destinations import Destinations
from gpuseg.jobs.label_maps import LabelFile, protected
from gpuseg.reports import report


@dataclass(frozen=True)
class Correct:
    labels: Path
    images: tuple[Path, ...]
    outputs: Destinations
    seeds: Path | None = None
    edits: Path | None = None
    background: int | None = None
    spacing: tuple[float, ...] | None = None
    structures: tuple[str, ...] = ()
    resample: bool = False
    volume: int | None = None
    channels: bool = False

    def run(self) -> dict[str, Any]:
        """Read, correct and write. Returns the report."""
        named = {"labels": self.labels, "seeds": self.seeds, "edits": self.edits}
        paths = {role: path for role, path in named.items() if path is not None}
        files = protected([*paths.values(), *self.images])
        self.outputs.check_formats()
        atomic.check(self.outputs.paths(), files, self.outputs.overwrite)
        report.check_sidecars(self.outputs.labels, [*paths.values(), *self.images])
        with units.size_given(self.spacing):
            read = partial(reading.read, index=self.volume, channels=self.channels)
            images = inputs.read(self.images, read)
            grid = images[0].geometry
            self.outputs.check_formats(grid)
            volumes = zip(paths, marks.read([*paths.values()], self.structures), strict=True)
            given = {
                role: marks.onto(
                    volume, grid, "labels" if role == "labels" else "strokes", self.resample
                )
                for role, volume in volumes
            }
            result = corrected(
                given["labels"],
                images,
                given.get("seeds"),
                self.spacing,
                self.background,
                edits=given.get("edits"),
                objects=LabelFile(self.labels).objects,
            )
        written = ResultFiles(result, None, images[0])
        sources = {role: [str(path)] for role, path in paths.items()}
        written.report["inputs"] = {
            "images": [*map(str, self.images)],
            **sources,
            "volume": self.volume,
        }
        self.outputs.write(written)
        return written.report
