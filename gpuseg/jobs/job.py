"""One subject from files to files: what the commands do, and what a worker does in a batch."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from gpuseg import presets
from gpuseg.api import meshing, template_space
from gpuseg.api.files import ResultFiles
from gpuseg.api.models import Model
from gpuseg.api.options import Options
from gpuseg.api.parcellations import Parcellation
from gpuseg.api.refinement import refine
from gpuseg.api.segmentation import segment
from gpuseg.base.channels import described, index_of
from gpuseg.base.errors import InputError, collected_warnings, warn
from gpuseg.imaging.scene import Grid
from gpuseg.io import atomic, legends, marks, reading, sizes
from gpuseg.io.formats import meshes, nnunet
from gpuseg.io.geometry import placement, resampling, units
from gpuseg.io.marks import Role
from gpuseg.io.volume import Volume
from gpuseg.jobs import inputs
from gpuseg.jobs.destinations import Destinations
from gpuseg.potts.settings import Callback
from gpuseg.reports import report

NONZERO = "nonzero"

# Rough peaks of memory. That of a label is for each voxel.
_BYTES_OF_A_PROCESS = 350e6
_BYTES_OF_DINOV2 = 1e9
_BYTES_OF_A_LABEL = 15
_LABELS_IN_ONE_PLACE = 8  # a label is stored only where it can win


@lru_cache(maxsize=1)
def _values_of_a_frame(movie: Path) -> int:
    return sizes.count_values(movie) // sizes.count_frames(movie)


@dataclass(frozen=True)
class Job:
    outputs: Destinations
    images: tuple[Path, ...] = ()
    probabilities: Path | None = None
    """If given, these are refined, and `images` only lend their edges."""
    mask: Path | str | None = None
    maps: dict[str, Path] = field(default_factory=dict)
    """For those of `presets.MAPS` that are given."""
    seeds: Path | None = None
    priors: tuple[Path, ...] = ()
    model: Path | Model | None = None
    atlas: Path | None = None
    structures: tuple[str, ...] = ()
    """The names that choose among the structures of the mask, the seeds and the `maps`."""
    volume: int | None = None
    channels: bool = False
    channel: int | str | None = None
    frames: bool = False
    """Whether `volume` counts the frames of a movie."""
    resample: bool = False
    options: dict[str, Any] = field(default_factory=dict)
    """The remaining arguments of `segment` or `refine`."""

    def sources(self) -> dict[str, list[Path]]:
        named = {
            "probabilities": [self.probabilities],
            "images": self.images,
            "mask": [self.mask],
            **{name: [path] for name, path in self.maps.items()},
            "seeds": [self.seeds],
            "priors": self.priors,
            "model": [self.model],
            "atlas": [self.atlas, self.atlas and legends.table_beside(self.atlas)],
        }
        files = {role: [p for p in paths if isinstance(p, Path)] for role, paths in named.items()}
        return {role: paths for role, paths in files.items() if paths}

    def files(self) -> list[Path]:
        paths = [path for paths in self.sources().values() for path in paths]
        return [file for path in paths for file in reading.files_behind(path)]

    def check(self) -> None:
        """Refuse what can be refused without reading a voxel."""
        for role, paths in self.sources().items():
            for path in paths if role not in ("model", "atlas") else ():
                reading.kind_of(path)
        self.check_options()
        self.outputs.check_formats()
        atomic.check(self.outputs.paths(), self.files(), self.outputs.overwrite)
        report.check_sidecars(self.outputs.labels, self.files())

    def check_options(self) -> None:
        """Refuse what would be wrong for any image."""
        options = self.checked
        if self.volume is not None and self.channels:
            raise InputError("--volume and --channels exclude each other; give one")
        preset = options.preset_type
        for output in self.outputs.wanted:
            if output.needs and not getattr(options, output.needs):
                raise InputError(f"{output.flag} needs --{output.needs}")
            if output.name in presets.OUTPUTS and output not in preset.outputs:
                having = " or ".join(presets.with_output(output.name))
                raise InputError(f"{output.flag} needs --preset {having}")
            if output.kind == "model" and preset.colours():
                raise InputError(f"--preset {preset.name} has no model to save; drop {output.flag}")
        if self.atlas and not preset.template:
            raise InputError(f"--atlas needs --preset {' or '.join(presets.with_output('mni'))}")
        if (count := self.count) is not None:
            report.check_names(self.outputs.names, count)

    @cached_property
    def checked(self) -> Options:
        """The options, in which the names of files stand for the images that they hold."""
        files = {"mask": self.mask, "seeds": self.seeds, "priors": self.priors or None}
        return Options.among(self.options | files | self.maps | {"model": self.model})

    @property
    def count(self) -> int | None:
        """The number of classes, if it is known before any file is read."""
        labels = self.checked.labels
        count = self.checked.count(np.shape(labels)[1] if np.ndim(labels) > 1 else 1)
        return count or (None if self.seeds or self.priors or self.probabilities else 2)

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the classes, if they are known before any file is read."""
        options = self.checked
        brought = options.model.names if options.model else options.preset_type.names()
        return self.outputs.names or brought

    def peak_memory(self) -> float:
        """Estimate the bytes of a process that runs this job, from the headers of its images."""
        values = 0
        for path in self.images:
            with suppress(InputError), collected_warnings():  # the run itself reports these
                values += (_values_of_a_frame if self.frames else sizes.count_values)(path)
        if each := self.checked.preset_type.bytes_per_voxel:
            each *= 2 if "mni" in self.outputs.files or self.atlas else 1
        else:
            each = _BYTES_OF_A_LABEL * min(self.count or 4, _LABELS_IN_ONE_PLACE)
        network = _BYTES_OF_DINOV2 if self.checked.features == "dinov2" else 0
        return _BYTES_OF_A_PROCESS + network + each * values

    def described(self) -> dict[str, Any]:
        sources = {role: list(map(str, paths)) for role, paths in self.sources().items()}
        return {"inputs": sources | {"volume": self.volume}}

    def run(
        self, callback: Callback | None = None, on_read: Callable[[Volume], object] | None = None
    ) -> dict[str, Any]:
        """Read, compute and write. Returns the report. `on_read` is given the first image."""
        with units.size_given(self.options.get("spacing")):
            return self._run(callback, on_read)

    def _run(
        self, callback: Callback | None, on_read: Callable[[Volume], object] | None
    ) -> dict[str, Any]:
        self.check()
        if self.atlas is not None:
            Parcellation.read(self.atlas)  # to refuse a bad one before the work
        registers = self.checked.preset_type.motion_mm and self.channel is None
        images = self.read_images(on_read, on_one_grid=not registers)
        names = [name for image in images for name in image.names]
        images, choice = self.picked(images)
        named = {"mask": self.mask, "seeds": self.seeds, **self.maps}
        paths = {name: path for name, path in named.items() if isinstance(path, Path)}
        given = named | dict(
            zip(paths, marks.read([*paths.values()], self.structures), strict=True)
        )
        if meshes.is_mesh(self.outputs.labels) and images:
            meshing.check(Grid.of(images[0].geometry, self.options.get("spacing"), np))
        options = self.options | {"callback": callback}
        in_template = self.atlas or any(output.kind == "template" for output in self.outputs.wanted)
        if in_template:
            template_space.require_orientation(images[0].geometry)
        compute = self._segment if self.probabilities is None else self._refine
        files = compute(images, given, options)
        files.report |= choice | self.described()
        if len(names) > 1 and any(names):
            files.report["inputs"]["channel_names"] = names
        if in_template:
            files.report["template"] = self.checked.preset_type.template
        if self.atlas is not None:
            files.report["regions"] = files.template_space.regions(self.atlas)
        self.outputs.write(files)
        return files.report

    def read_images(
        self, on_read: Callable[[Volume], object] | None = None, on_one_grid: bool = True
    ) -> list[Volume]:
        """Return all inputs with all their channels, by default on the grid of the first."""
        read = partial(reading.read, index=self.volume, channels=self.channels, movie=self.frames)
        images = inputs.read(self.images, read)
        if images and on_read is not None:
            on_read(images[0])
        if not on_one_grid:
            return images
        return images[:1] + [self._as_channel(image, images[0]) for image in images[1:]]

    def picked(self, images: list[Volume]) -> tuple[list[Volume], dict[str, str]]:
        """Keep only the `channel`, if one is given. Also returns what the report says of it."""
        if self.channel is None:
            return images, {}
        if not images:
            raise InputError("--channel needs --image")
        places = [(image, k) for image in images for k in range(len(image.names))]
        names = [image.names[k] for image, k in places]
        image, k = places[index := index_of(self.channel, names, images[0].name)]
        return [image.channel(k)], described([index], names)

    def _onto(self, grid: Volume, value: Any, role: Role) -> Any:
        if not isinstance(value, Volume) or (role == "maps" and not self.resample):
            return value
        if role == "maps":  # they are not valid where they have no data
            return resampling.resample(value, grid.geometry, nearest=False)
        return marks.onto(value, grid.geometry, role, self.resample)

    def _as_channel(self, image: Volume, first: Volume) -> Volume:
        if not self.resample:
            placement.require(image.geometry, first.geometry, image.name)
        placed = resampling.resample(image, first.geometry, nearest=False)
        if placed.valid is not None and placed.valid is not image.valid:
            percentage = f"{100 * placed.valid.mean():.3g}%"
            warn(f"{image.name} has data for only {percentage} of {first.name}")
        return placed

    def _segment(
        self, images: list[Volume], given: dict[str, Any], options: dict[str, Any]
    ) -> ResultFiles:
        self.outputs.check_formats(images[0].geometry)
        for name, value in given.items():
            options[name] = self._onto(images[0], value, "strokes" if name == "seeds" else "mask")
        priors = [
            self._onto(images[0], nnunet.read_maps(path, images[0]), "maps") for path in self.priors
        ]
        flags = [output.turns_on for output in self.outputs.wanted if output.turns_on]
        options = options | dict.fromkeys(flags + ["fractions"] * bool(self.outputs.tissues), True)
        options |= {"model": self.checked.model, "priors": priors or None}
        result = segment(images, **options)
        return ResultFiles(result, self.outputs.names, images[0])

    def _refine(
        self, images: list[Volume], given: dict[str, Any], options: dict[str, Any]
    ) -> ResultFiles:
        assert self.probabilities is not None
        mask = given["mask"]
        reference = images[0] if images else mask
        if reference == NONZERO:
            raise InputError("--mask nonzero needs --image")
        maps = nnunet.read_maps(self.probabilities, reference)
        if isinstance(maps, Volume):
            maps = self._onto(images[0], maps, "maps") if images else maps
            if images and self.outputs.labels.suffix.lower() == ".dcm":
                maps = maps.placed_on(images[0].geometry)
            reference = maps
        elif labels := nnunet.region_labels(self.probabilities, len(maps)):
            options = options | {"regions": labels}
        if reference is not None:
            self.outputs.check_formats(reference.geometry)
            mask = self._onto(reference, mask, "mask")
        result = refine(maps, images or None, mask=mask, **options)
        return ResultFiles(result, self.outputs.names, legend=nnunet.legend(self.probabilities))
