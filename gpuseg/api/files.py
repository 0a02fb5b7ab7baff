"""A result as files. `save`, the commands and the viewer all write through this."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuseg.api import meshing
from gpuseg.base.arrays import Array, to_host
from gpuseg.base.errors import InputError, warn
from gpuseg.base.inspection import bounding_box
from gpuseg.imaging.scene import Grid
from gpuseg.io import atomic, writing
from gpuseg.io.formats import meshes
from gpuseg.io.geometry.affines import Layout
from gpuseg.io.segments import Entry, Layer
from gpuseg.io.volume import Volume
from gpuseg.morphometry import objects
from gpuseg.reports import report

if TYPE_CHECKING:
    from PIL.Image import Image

    from gpuseg.api.results import LabelMap
    from gpuseg.api.template_space import TemplateSpace


def background_warning(title: str, fraction: float, option: str) -> str:
    return (
        f"{title} looks like the background, and fills {fraction:.0%} of the image; if you meant "
        f"the object, choose its label with {option}"
    )


class ResultFiles:
    """The functions in the table of outputs are given this."""

    def __init__(
        self,
        result: LabelMap,
        names: Sequence[str] | None = None,
        image: Volume | None = None,
        legend: Mapping[int, Entry] | None = None,
    ) -> None:
        self.result, self.image = result, image
        """The image is the first one, as it was read."""
        self.record = result._record if legend is None else replace(result._record, legend=legend)
        self.report = self.record.report(result, names)
        """The content of the JSON file, to which more may be added before `write`."""

    def map(self, name: str) -> Array:
        """Return a map that a preset has made, or any array of the result, in float32."""
        if name in (maps := getattr(self.result, "_maps", {})):
            return to_host(maps[name])
        array = to_host(getattr(self.result, name)).astype(np.float32, copy=False)
        is_like_image = name in ("bias_field", "corrected")
        has_channels = is_like_image and array.ndim > len(self.record.geometry.shape)
        return np.moveaxis(array, -1, 0) if has_channels else array

    @cached_property
    def objects(self) -> Array:
        """A preset's objects, or else the connected components of every class but the first."""
        if (numbered := getattr(self.result, "objects", None)) is not None:
            return numbered
        labels = self.result.labels
        return objects.components(np.where(labels == self.record.values[0], 0, labels))

    @property
    def template_space(self) -> TemplateSpace:
        if (space := getattr(self.result, "template_space", None)) is None:
            raise InputError(
                "the registration to the adult brain template failed, so there is nothing in MNI "
                "space; check the voxel size and that the scan is of a whole human head"
            )
        return space

    @cached_property
    def picture(self) -> Image:
        """The QC image."""
        from gpuseg.reports import preview

        result = self.result
        image = result.memberships[:1] if result._image is None else result._image
        if channel := (self.record.model or {}).get("flair_channel"):  # it shows the lesions
            image = image[channel:]
        is_counted = self.record.measurements.get("objects") is not None
        numbered = getattr(result, "objects", None) if is_counted else None
        maps = to_host(image), to_host(result.labels), self.record.geometry
        return preview.draw(*maps, self.report, None if numbered is None else to_host(numbered))

    def writer(self, path: Path, array: Array, classes: Any = None) -> atomic.Writer:
        """Return what writes an array on the result's grid."""
        return writing.writer(path, array, self.record.geometry, self.record.spacing, classes)

    def write(
        self,
        path: Path,
        overwrite: bool,
        further: Mapping[Path, atomic.Writer] | None = None,
        on_staged: atomic.OnStaged | None = None,
        mesh_label: int | None = None,
    ) -> None:
        """Write the labels or a mesh, the table, the report and any further files, or nothing."""
        if meshes.is_mesh(path):
            content: Array | atomic.Writer = self._mesh(path, mesh_label)
        elif mesh_label is None:
            content = to_host(self.result.labels)
        else:
            raise InputError(f"a label can be chosen only for a mesh, and {path} is none")
        report.write(path, content, self.record, self.report, overwrite, further, on_staged)

    def _mesh(self, path: Path, label: int | None) -> atomic.Writer:
        record = self.record
        marked = report.objects_of(self.report) if record.parameters.get("logits") is None else []
        chosen = [label] if label is not None else marked or record.values[-1:]
        if chosen[0] not in record.values:
            raise InputError(f"there is no label {label!r}; the labels are {record.values}")
        self.report["mesh_label"] = int(chosen[0]) if len(chosen) == 1 else chosen
        fractions, rows = getattr(self.result, "fractions", None), map(record.values.index, chosen)
        soft: Any = None if fractions is None else sum(to_host(fractions[row]) for row in rows)
        grid = Grid(record.geometry, record.spacing, Layout.canonical(record.geometry), np)
        if not (mask := np.isin(to_host(self.result.labels), chosen)).any():
            raise InputError(
                f"label {chosen[0]} has no voxel, so it has no surface; choose another"
            )
        if (marked and chosen[0] not in marked) or objects.looks_like_background(mask):
            warn(background_warning(f"label {chosen[0]}", float(mask.mean()), "--mesh-label"))
        box = bounding_box(mask)
        return meshing.writer(path, Layer(box, mask[box]), grid, soft)
