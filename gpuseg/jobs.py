"""One subject from files to files: what the commands do, and what a worker does in a batch."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg import checks, defaults
from gpuseg.arrays import Array
from gpuseg.errors import InputError, warn
from gpuseg.io import atomic, reading, report, writing
from gpuseg.io.geometry import align
from gpuseg.io.volume import Volume
from gpuseg.model import classes
from gpuseg.potts.settings import Callback, Settings
from gpuseg.refinement import refine
from gpuseg.results import Placed
from gpuseg.segmentation import segment

NONZERO = "nonzero"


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

    def write(self, result: Placed, backdrop: Array, extra: dict[str, Any]) -> dict[str, Any]:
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


@dataclass(frozen=True)
class Job:
    outputs: Outputs
    images: tuple[Path, ...] = ()
    probabilities: Path | None = None
    """If given, these are refined, and `images` only lend their edges."""
    mask: Path | str | None = None
    seeds: Path | None = None
    priors: tuple[Path, ...] = ()
    volume: int | None = None
    channels: bool = False
    options: dict[str, Any] = field(default_factory=dict)
    """The remaining arguments of `segment` or `refine`."""

    def sources(self) -> dict[str, list[Path]]:
        named = {
            "probabilities": [self.probabilities],
            "images": self.images,
            "mask": [self.mask],
            "seeds": [self.seeds],
            "priors": self.priors,
        }
        found = {role: [p for p in paths if isinstance(p, Path)] for role, paths in named.items()}
        return {role: paths for role, paths in found.items() if paths}

    def files(self) -> list[Path]:
        paths = [path for paths in self.sources().values() for path in paths]
        return [file for path in paths for file in reading.files_behind(path)]

    def check(self) -> None:
        """Refuse what can be refused without reading a voxel."""
        for paths in self.sources().values():
            for path in paths:
                reading.kind_of(path)
        self.check_options()
        self.outputs.check_formats()
        atomic.check(self.outputs.paths(), self.files(), self.outputs.overwrite)

    def check_options(self) -> None:
        """Refuse what would be wrong for any image."""
        self.settings()
        for key in ("alpha", "prior_weight", "edge_weight"):
            checks.number(self.options.get(key, 0), key)
        checks.choice(self.options.get("metric", "euclidean"), "metric", defaults.METRICS)
        if self.volume is not None and self.channels:
            raise InputError("--volume and --channels exclude each other; give one")
        if self.outputs.bias_field is not None and not self.options.get("bias"):
            raise InputError("--bias-field needs --bias")
        labels: Any = self.options.get("labels")
        if labels is not None or not (self.seeds or self.priors or self.probabilities):
            channels = np.shape(labels)[1] if np.ndim(labels) > 1 else 1
            report.check_names(self.outputs.names, classes.parse_labels(labels, channels)[0] or 2)

    def settings(self) -> Settings:
        keys = ("tau", "tol", "max_num_iter", "backend")
        return Settings(**{key: self.options[key] for key in keys if key in self.options})

    def described(self) -> dict[str, Any]:
        sources = {role: list(map(str, paths)) for role, paths in self.sources().items()}
        return {"inputs": sources | {"volume": self.volume}}

    def run(self, callback: Callback | None = None) -> dict[str, Any]:
        """Read, compute and write. Returns the report."""
        self.check()
        images = [self.read_image(path) for path in self.images]
        mask = reading.read(self.mask, indices=True) if isinstance(self.mask, Path) else self.mask
        options = self.options | {"mask": mask, "callback": callback}
        result, backdrop = (self._segment if self.probabilities is None else self._refine)(
            images, options
        )
        if images:
            backdrop = align(
                images[0].channels(), images[0].geometry, result._record.geometry, "image"
            )
        return self.outputs.write(result, backdrop, self.described())

    def read_image(self, path: Path) -> Volume:
        volume = reading.read(path, last_axis_frames=self.channels)
        if self.volume is not None:
            return volume.frame(self.volume)
        return volume.frames_as_channels() if self.channels else volume

    def _segment(self, images: list[Volume], options: dict[str, Any]) -> tuple[Placed, None]:
        self.outputs.check_formats(len(images[0].geometry.shape))
        seeds = self.seeds and reading.read(self.seeds, indices=True)
        priors = [_read_maps(path, images[0]) for path in self.priors]
        return segment(images, seeds=seeds, priors=priors or None, **options), None

    def _refine(self, images: list[Volume], options: dict[str, Any]) -> tuple[Placed, Array]:
        assert self.probabilities is not None
        reference = images[0] if images else options["mask"]
        if reference == NONZERO:
            raise InputError("--mask nonzero needs --image")
        maps = _read_maps(self.probabilities, reference)
        if isinstance(maps, Volume) or reference is not None:
            self.outputs.check_formats(len((reference or maps).geometry.shape))
        result = refine(maps, images or None, **options)
        return result, result.memberships[:1]


def _read_maps(path: Path, reference: Volume | None) -> Volume | Array:
    """Read one map for each class. In a .npy or .npz, the classes come first."""
    if reading.kind_of(path) not in ("npy", "npz"):
        return reading.read(path)
    array, key = reading.read_array(path)
    if key not in reading.NNUNET_KEYS or array.ndim != 4:
        return array
    if reference is None:
        warn(
            f"{path} has no geometry, so the labels keep its axis order; give --image to place them"
        )
        return array
    geometry = reference.geometry
    if len(geometry.shape) == 2 and array.shape[1] == 1:
        array = array[:, 0]
    # nnU-Net saves (z, y, x), as pictures and TIFF stacks are, and the reverse of NIfTI and ITK.
    is_reversed = geometry.affine is not None or geometry.header is not None
    if is_reversed and array.shape[:0:-1] == geometry.shape:
        return array.transpose(0, *range(array.ndim - 1, 0, -1))
    return array
