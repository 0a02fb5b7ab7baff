"""A QC image of a result: slices with the labels' outlines, a histogram and a legend."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from gpuseg.base.arrays import Array, Box, extent, trailing, whole
from gpuseg.base.inspection import bounding_box
from gpuseg.io.colours import colour, to_parts
from gpuseg.io.geometry.affines import Geometry, Layout
from gpuseg.reports import histogram
from gpuseg.reports.report import size_of

_SLICES = 6
_WIDTH = 1560  # pixels, as are the next three
_MARGIN = 6
_FOOT = 190
_LINE = 21
_LISTED = 40  # classes in the legend
_OUTLINED = 12  # with more classes, outlines alone do not show which is which
_CONTEXT = 0.4  # of a small object's size, shown on either side of it so that a miss shows
_OPACITY = 0.35
_ASCII = str.maketrans("µ²³", "u23")  # Pillow's own font lacks these
_MASK_COLOUR = (255, 0, 64)
_SOFT_TISSUE = -160.0, 240.0  # HU
_MAX_POINTS = 1 << 19


def draw(
    image: Array,
    labels: Array,
    geometry: Geometry,
    report: dict[str, Any],
    objects: Array | None = None,
) -> Image.Image:
    """Draw `image`, (channels, *grid), in true proportions, with the classes of `report`.

    Any `objects` are outlined in place of the classes, each in a colour of its own.
    """
    layout, oriented = Layout.canonical(geometry), geometry.is_oriented
    in_colour = len(image) == 3 and image.dtype == np.uint8 and not oriented
    image, labels = layout.apply(image if in_colour else image[:1]), layout.apply(labels)
    sides = layout.pick(report["spacing_mm"] or (1.0,) * 3)
    steps = np.array([side or min(filter(None, sides), default=1.0) for side in sides])
    is_masked = all(row["index"] for row in report["classes"])
    labelled, view = _region(labels, steps, is_masked)
    is_ct = len(image) == 1 and _looks_like_ct(image[0])
    image, labels = image[trailing(view)], labels[view]

    every = (
        slice(None, None, 1 + int((labels.size / _MAX_POINTS) ** (1 / labels.ndim))),
    ) * labels.ndim
    values, marks = image[0][every].ravel().astype(float), labels[every].ravel()
    kept = np.isfinite(values) & ((marks != 0) | (not is_masked))
    values, marks = values[kept], marks[kept]
    low, high = (0.0, 255.0) if in_colour else _window(values, report, is_ct)

    across = _SLICES if labels.ndim == 3 else 2
    pixels_per_mm = (_WIDTH / across - _MARGIN) / (steps * labels.shape).max()
    rows: list[list[Image.Image]] = []
    colours = {row["index"]: row["color"] for row in report["classes"]}
    shown = labels
    if objects is not None:
        shown, colours = layout.apply(objects)[view], {0: colour(0)}
    for axis, cuts in _rows(labelled, view):
        sides = np.delete(steps * labels.shape, [] if axis is None else axis) * pixels_per_mm
        rows.append([])
        for cut in cuts:
            greys = np.nan_to_num((image[trailing(cut)].astype(float) - low) / (high - low))
            plane = [(255 * greys.clip(0, 1)).astype(np.uint8), shown[cut][None]]
            if oriented:  # right to the right, and anterior or superior up
                plane = [np.rot90(part, axes=(1, 2)) for part in plane]
            height, width = np.maximum(1, sides[::-1] if oriented else sides).round().astype(int)
            panels = _panels(
                plane[0], plane[1][0], (int(width), int(height)), axis is None, colours
            )
            if oriented:
                _mark(panels, geometry, layout, axis)
            rows[-1] += panels
    foot = histogram.draw(values, marks, report, (_WIDTH // 2, _FOOT))
    if objects is not None:
        ImageDraw.Draw(foot).text(
            (foot.width - 30, 8),
            f"{report['objects']:,} objects",
            "white",
            anchor="rt",
            font_size=17,
        )
    return _sheet(rows, foot, report["classes"])


def _region(labels: Array, steps: Array, is_masked: bool) -> tuple[Box, Box]:
    """Return the box around the labels, without any background, and the box to show."""
    border = np.concatenate([labels.take([0, -1], a).ravel() for a in range(labels.ndim)])
    values, counts = np.unique(border, return_counts=True)
    has_background = counts.max() > 0.8 * len(border)
    shown = labels != values[counts.argmax()] if has_background else np.ones(labels.shape, bool)
    if is_masked:
        shown &= labels != 0
    if not shown.any():
        return whole(labels.shape), whole(labels.shape)
    box = bounding_box(shown)
    is_small = np.prod(np.divide(extent(box), labels.shape)) < 0.15
    margins = np.ceil((steps * extent(box)).max() * (_CONTEXT if is_small else 0.06) / steps) + 3
    return box, tuple(
        slice(max(0, part.start - int(margin)), min(size, part.stop + int(margin)))
        for part, margin, size in zip(box, margins, labels.shape, strict=True)
    )


def _rows(labelled: Box, view: Box) -> Iterator[tuple[int | None, list[tuple[Any, ...]]]]:
    """Yield for each row its axis, and the index of each of its slices within `view`."""
    if len(view) == 2:
        yield None, [(slice(None),) * 2]
        return
    for axis in (2, 1, 0):
        start, size = labelled[axis].start - view[axis].start, extent(labelled)[axis]
        places = np.unique(start + ((np.arange(_SLICES) + 0.5) * size / _SLICES).astype(int))
        yield axis, [tuple(at if a == axis else slice(None) for a in range(3)) for at in places]


def _looks_like_ct(image: Array) -> bool:
    """Tell whether it has both air and soft tissue at their Hounsfield units."""
    some = image[
        (slice(None, None, 1 + int((image.size / 2**16) ** (1 / image.ndim))),) * image.ndim
    ]
    return bool(np.mean(abs(some + 1000.0) < 100) > 0.01 and np.mean(abs(some - 40.0) < 200) > 0.02)


def _window(values: Array, report: dict[str, Any], is_ct: bool) -> tuple[float, float]:
    """A CT gets the usual window for soft tissue, unless it shows mostly lung or bone."""
    low, high = _SOFT_TISSUE
    has_organs = len(values) and np.mean((values > low) & (values < high)) > 0.25 * np.mean(
        values > -950
    )
    if (is_ct or report["parameters"].get("preset") == "ct") and has_organs:
        return low, high
    for percentiles in ((0.5, 99.8), (0, 100)) if len(values) else ():
        low, high = np.percentile(values, percentiles)
        if high > low:
            return low - 0.1 * (high - low), high  # so that the darkest class still shows
    return 0.0, 1.0


def _panels(
    greys: Array, marks: Array, size: tuple[int, int], both: bool, colours: dict[int, str]
) -> list[Image.Image]:
    """Return the slice with outlines. With `both`, also the slice with tinted labels."""
    plain = Image.fromarray(np.moveaxis(greys, 0, -1) if len(greys) == 3 else greys[0])
    pixels = np.array(plain.resize(size, Image.Resampling.BILINEAR).convert("RGB"))
    rows, columns = (
        ((np.arange(n) + 0.5) * m / n).astype(int)
        for n, m in zip(size[::-1], marks.shape, strict=True)
    )
    values, index = np.unique(marks[np.ix_(rows, columns)], return_inverse=True)
    index = index.reshape(size[::-1])
    palette = [to_parts(colours.get(value) or colour(value)) for value in values.tolist()]
    tints = np.array(palette, np.uint8)[index]
    padded = np.pad(index, 1, "edge")
    # One line for each boundary, in the colour of the higher label.
    lowest = np.minimum.reduce(
        [padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]]
    )
    tinted = pixels + _OPACITY * (values[index] != 0)[..., None] * (1.0 * tints - pixels)
    is_tinted = len(colours) > _OUTLINED and not both
    pictures = [tinted if is_tinted else np.where((lowest < index)[..., None], tints, pixels)]
    if 0 not in colours and values[0] == 0:  # label 0 is no class, so it is outside the mask
        pictures[0][(lowest == 0) & (index > 0)] = _MASK_COLOUR
    if both:
        pictures.append(tinted)
    return [Image.fromarray(picture.astype(np.uint8)) for picture in pictures]


def _mark(panels: list[Image.Image], geometry: Geometry, layout: Layout, axis: int | None) -> None:
    """Write on which side the subject's left and right are, or else back and front."""
    assert geometry.affine is not None
    world = int(abs(geometry.affine[:3, layout.order[1 if axis == 0 else 0]]).argmax())
    for panel in panels:
        pen = ImageDraw.Draw(panel)
        for letter, x in zip(("LR", "PA", "IS")[world], (3, panel.width - 13), strict=True):
            pen.text((x, 2), letter, "white", font_size=15, stroke_width=1, stroke_fill="black")


def _sheet(
    rows: list[list[Image.Image]], foot: Image.Image, classes: list[dict[str, Any]]
) -> Image.Image:
    tops = np.cumsum([_MARGIN, *(row[0].height + _MARGIN for row in rows)]).tolist()
    entries = [entry for entry in classes if entry["index"]][:_LISTED]
    lines = max(_FOOT // _LINE - 1, -(-len(entries) // 2))
    sheet = Image.new("RGB", (_WIDTH, tops[-1] + max(_FOOT, (lines + 1) * _LINE)))
    for row, top in zip(rows, tops, strict=False):
        for place, panel in enumerate(row):
            sheet.paste(panel, (int((place + 0.5) * _WIDTH / len(row) - panel.width / 2), top))
    sheet.paste(foot, (0, tops[-1]))
    pen = ImageDraw.Draw(sheet)
    for place, entry in enumerate(entries):
        x, y = foot.width + 30 + place // lines * 375, tops[-1] + 8 + place % lines * _LINE
        name, size = " ".join(entry["name"].split())[:30], size_of(entry, classes).translate(_ASCII)
        pen.rectangle((x, y, x + 13, y + 13), fill=entry["color"])
        pen.text((x + 20, y - 2), f"{entry['index']}  {name}:  {size}", "white", font_size=15)
    return sheet
