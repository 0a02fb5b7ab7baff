"""`gpuseg.correct`: change any label map around corrective strokes."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpuseg.api import label_maps, maps, strokes
from gpuseg.api.images import Image, as_volume, files_of, warn_of_axis_order
from gpuseg.api.results import LabelMap
from gpuseg.base import checks, threads
from gpuseg.base.arguments import Map, Maps, Spacing
from gpuseg.base.arrays import Array, Integers, move, namespace, row_runs, to_host, unravelled
from gpuseg.base.errors import InputError, warn
from gpuseg.base.lazy import LazyField, later
from gpuseg.imaging.scene import Grid
from gpuseg.io import legends
from gpuseg.io.segments import Entry
from gpuseg.models.prompted import correction
from gpuseg.models.prompted.correction import Strokes
from gpuseg.potts.devices import with_cpu_fallback
from gpuseg.potts.loop import Certificate
from gpuseg.reports.report import Record

_RUN = 1 << 22  # voxels that one thread takes at a time


@dataclass(frozen=True, eq=False, repr=False)
class Correction(LabelMap):
    """The result of `correct`, with `labels`, `save`, `preview`, `table` and `report`.

    Each stroke has a solve of its own. The energies and `iterations` are their sums, and `gap` is
    the greatest. The `memberships` are 0 or 1, with a map for each row of the table.
    """


Correction._record = LazyField("_record")  # type: ignore[misc, assignment]


@with_cpu_fallback
def correct(
    labels: Map,
    image: Maps,
    seeds: Map,
    spacing: Spacing | None = None,
    background: int | None = None,
    *,
    channel_axis: int | None = None,
) -> Correction:
    """Correct a label map with strokes. It changes only around those that contradict it.

    A stroke spreads over the error that it lies in, as far as the image supports that. One that
    lies far from its label adds an object, and one deep in a false object removes it.

    Parameters
    ----------
    labels : 2-D or 3-D array of whole numbers, nibabel image, or a result
        From gpuseg, a network or a person. Its numbers are kept, and it is not modified.
    image : array, nibabel image, or a list of nibabel images as channels
    seeds : array or nibabel image of whole numbers
        0 where unmarked, and elsewhere the label that the voxel must get, which may be a new one.
        Strokes that the labels agree with already hold their voxels, so pass the earlier ones too.
    spacing : one float for each axis, optional
        The voxel's size in mm. By default that of a nibabel image, or else equal sides.
    background : int, optional
        Strokes of this value paint 0.
    channel_axis : int, optional
        The axis of `image` that holds its channels. By default it is the one that `labels` lacks.

    Returns
    -------
    Correction

    Examples
    --------
    >>> import numpy as np
    >>> import gpuseg
    >>> square = np.pad(np.ones((20, 20), np.uint8), 20)
    >>> image = square + np.random.default_rng(0).normal(0, 0.1, square.shape)
    >>> labels, seeds = square.copy(), np.zeros_like(square)
    >>> labels[20:28, 20:28] = 0  # a corner is missing
    >>> seeds[22, 22] = 1
    >>> int(gpuseg.correct(labels, image, seeds).labels.sum())
    400
    """
    return corrected(labels, image, seeds, spacing, background, channel_axis)


def corrected(
    labels: Any,
    image: Any,
    seeds: Any,
    spacing: Any = None,
    background: int | None = None,
    channel_axis: int | None = None,
    edits: Any = None,
    objects: list[int] | None = None,
) -> Correction:
    """`edits` are like `seeds`, but set only their own voxels, last. `objects` are labels."""
    if background is not None:
        background = checks.integer(background, "background", 1, 65535)
    legend: Any = {}
    if isinstance(labels, LabelMap):
        objects = labels._record.parameters.get("connected")
        legend = {row["index"]: Entry(row["name"], row["color"]) for row in labels.table()}
        labels, spacing = labels.labels, labels._record.spacing if spacing is None else spacing
    warn_of_axis_order(image, labels, seeds)
    guide = Image.read(
        image, _channel_axis(image, labels) if channel_axis is None else channel_axis
    )
    geometry, volume = guide.geometry, as_volume(labels, "labels")
    if volume is not None:
        legend = legends.of(volume)
        if geometry.spacing is None and volume.geometry.shape == geometry.shape:
            geometry = volume.geometry
    grid = Grid.of(geometry, spacing, np)
    given = maps.fields(labels, "labels", grid, "labels")
    if len(given) > 1:
        raise InputError(f"labels has {len(given)} maps; it must be one map of whole numbers")
    before = label_maps.whole_numbers(given[0], "labels") if given.dtype.kind in "fb" else given[0]
    drawn, painted = (_strokes(marks, grid, background) for marks in (seeds, edits))
    most = int(max(drawn.labels.max(initial=0), painted.labels.max(initial=0)))
    after = _copy(before, np.promote_types(before.dtype, np.min_scalar_type(most)))
    if background is not None and not len(painted.labels):
        _warn_if_a_label(background, grid.view(before), drawn)

    scene = grid.scene(to_host(guide.values), None)
    certificates = correction.correct(grid.view(after), scene, drawn)
    grid.view(after)[*painted.places.T] = painted.labels
    parameters = {"seeds": True, "background": background, "connected": objects or []}
    files = files_of(labels, image, seeds, edits)
    record = partial(_record, before, after, grid, parameters, files, legend)
    out = move(after, namespace(labels))
    return Correction(
        out,
        later(lambda: move(_one_hot(after), namespace(labels)), out),
        *_sums(certificates),
        "cpu",
        later(record, after),  # type: ignore[arg-type]
        _image=guide.values,
    )


def _channel_axis(image: Any, labels: Any) -> int | None:
    shape, grid = (tuple(getattr(value, "shape", ())) for value in (image, labels))
    if not grid or len(shape) != len(grid) + 1:
        return None
    return -1 if shape[:-1] == grid else 0 if shape[1:] == grid else None


def _pieces(array: Array) -> list[slice]:
    return list(row_runs((array.size,), _RUN))


def _copy(array: Array, dtype: Any) -> Array:
    """Copy on all threads, as most of the time goes into new pages of memory."""
    out = np.empty_like(array, dtype.newbyteorder("="))
    if not array.flags.forc:
        out[...] = array
        return out
    source, target = array.ravel("K"), out.ravel("K")
    threads.each(lambda part: np.copyto(target[part], source[part]), _pieces(array))
    return out


def _strokes(value: Any, grid: Grid, background: int | None) -> Strokes:
    """Return the marked voxels in the layout that is solved, in its order."""
    layout = grid.layout
    if value is None:
        return Strokes(np.zeros((0, len(layout.order)), int), np.zeros(0, int))
    marks = strokes.read(value, grid).numbers
    order = np.argsort([-abs(stride) for stride in marks.strides], kind="stable")
    flat = marks.transpose(order).ravel()
    index = np.concatenate(
        threads.each(lambda part: part.start + np.flatnonzero(flat[part] != 0), _pieces(flat))
    )
    places = unravelled(index, marks.transpose(order).shape)[np.argsort(order)].T
    places = np.where(layout.flipped, np.subtract(marks.shape, 1) - places, places)[:, layout.order]
    order = np.lexsort(places.T[::-1])
    numbers = strokes.whole_numbers(flat[index][order]).astype(int)
    places, numbers = places[order][numbers > 0], numbers[numbers > 0]
    return Strokes(places, np.where(numbers == background, 0, numbers))


def _warn_if_a_label(background: int, labels: Array, drawn: Strokes) -> None:
    if (labels[*drawn.places[drawn.labels == 0].T] == background).any():
        warn(f"background is {background}, so strokes of that value erase the label {background}")


def _sums(certificates: list[Certificate]) -> tuple[float, float, float, float, int, bool]:
    energy, label_energy, bound = (
        math.fsum(getattr(certificate, name) for certificate in certificates)
        for name in ("energy", "label_energy", "lower_bound")
    )
    gap = max((certificate.gap for certificate in certificates), default=0.0)
    iterations = sum(certificate.iterations for certificate in certificates)
    return energy, label_energy, bound, gap, iterations, all(c.converged for c in certificates)


def _counted(labels: Array) -> tuple[list[int], list[int]]:
    """Return the labels that are present, and their voxels. 0 counts only if it is alone."""
    flat = labels.ravel("K")
    parts = threads.each(lambda part: np.unique(flat[part], return_counts=True), _pieces(flat))
    values, index = np.unique(np.concatenate([part[0] for part in parts]), return_inverse=True)
    counts = np.bincount(index, np.concatenate([part[1] for part in parts])).astype(int)
    kept = (values != 0) | (len(values) == 1)
    return values[kept].tolist(), counts[kept].tolist()


def _one_hot(labels: Integers) -> Array:
    return np.equal.outer(_counted(labels)[0], labels).astype(np.float32)


def _record(
    before: Array, after: Array, grid: Grid, parameters: Any, files: Any, legend: Any
) -> Record:
    (values, voxels), changed = _counted(after), before != after
    gained, lost = (Counter(labels[changed].tolist()) for labels in (after, before))
    objects = [label for label in parameters["connected"] if label in values]
    return Record(
        grid.geometry,
        grid.spacing,
        parameters | {"connected": objects},
        values,
        voxels,
        model={"kind": "correction"},
        inputs=files,
        changes=[[gained[value], lost[value]] for value in values],
        legend=legend,
        measurements={"corrected_voxels": int(np.count_nonzero(changed))},
    )
