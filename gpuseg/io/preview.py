"""A picture of a result: the image above, and with its labels below."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from gpuseg.base.arrays import Array, bounding_box
from gpuseg.io.colours import colour
from gpuseg.io.geometry import Geometry, Layout

_PANEL = 400  # pixels along the longest side
_MARGIN = 8
_LEGEND_ROW = 22
_MAX_LEGEND = 24
_OPACITY = 0.45


def write_preview(
    path: Path,
    image: Array,
    labels: Array,
    geometry: Geometry,
    spacing: tuple[float, ...] | None,
    names: dict[int, str],
) -> None:
    """Draw `image`, (channels, *grid): three orthogonal slices of a volume, in true proportions."""
    layout, oriented = Layout.canonical(geometry), geometry.affine is not None
    image, labels = layout.apply(image), layout.apply(labels)
    steps = np.array(layout.pick(spacing or (1.0,) * len(geometry.shape)))
    pixels_per_mm = _PANEL * (1.5 if labels.ndim == 2 else 1) / (steps * labels.shape).max()
    in_colour = len(image) == 3 and image.dtype == np.uint8 and not oriented
    image = image if in_colour else image[:1]

    cuts: list[tuple[slice | int, ...]] = [(slice(None),) * 2]
    if labels.ndim == 3:
        cuts = [(*(slice(None),) * axis, at) for axis, at in enumerate(_centre(labels, oriented))]
    planes = [image[(slice(None), *cut)] for cut in cuts]
    masked = 0 not in names and any(labels[cut].any() for cut in cuts)
    shown = [p[:, labels[cut] != 0] if masked else p for p, cut in zip(planes, cuts, strict=True)]
    low, high = (0.0, 255.0) if in_colour else _window(shown)

    columns = []
    for axis, (cut, plane) in enumerate(zip(cuts, planes, strict=True)):
        sides = (steps if labels.ndim == 2 else np.delete(steps, axis)) * plane.shape[1:]
        shades, marks = np.nan_to_num((plane - low) / (high - low)).clip(0, 1), labels[cut]
        if oriented:  # right to the right, and anterior or superior up
            shades, marks, sides = np.rot90(shades, axes=(1, 2)), np.rot90(marks), sides[::-1]
        height, width = np.maximum(1, sides * pixels_per_mm).round().astype(int)
        columns.append(_panels(shades, marks, (int(width), int(height))))
    _assemble(columns, names, side_by_side=labels.ndim == 2).save(path, "PNG")


def _centre(labels: Array, oriented: bool) -> list[int]:
    """Return the middle of what was labelled, or of the smallest class if that is compact."""
    values, counts = np.unique(labels[labels != 0], return_counts=True)
    if not len(values):
        return [size // 2 for size in labels.shape]
    box = bounding_box(labels != 0)
    middle = [(part.start + part.stop) // 2 for part in box]
    if oriented:  # the very middle of a brain is the gap between its halves
        middle[0] += (box[0].stop - box[0].start) // 16
    if counts.min() > 0.08 * labels.size or counts.min() > 0.08 * counts.sum() > 0:
        return middle
    where = np.argwhere(labels == values[counts.argmin()])
    return where[abs(where - np.median(where, axis=0)).sum(axis=1).argmin()].tolist()


def _window(planes: list[Array]) -> tuple[float, float]:
    values = np.concatenate([plane.ravel() for plane in planes]).astype(float)
    values = values[np.isfinite(values)]
    for shares in ((0.5, 99.8), (0, 100)) if len(values) else ():
        low, high = np.percentile(values, shares)
        if high > low:
            return low - 0.15 * (high - low), high  # so that the darkest class still shows
    return 0.0, 1.0


def _panels(shades: Array, marks: Array, size: tuple[int, int]) -> list[Image.Image]:
    plain = np.broadcast_to(np.moveaxis(shades, 0, -1) * 255, (*marks.shape, 3))
    values, index = np.unique(marks, return_inverse=True)
    tints = np.array([colour(int(value)) for value in values])[index.reshape(marks.shape)]
    tinted = np.where(marks[..., None] != 0, (1 - _OPACITY) * plain + _OPACITY * tints, plain)
    resampling = Image.Resampling.NEAREST if size[0] >= marks.shape[1] else Image.Resampling.BOX
    return [
        Image.fromarray(rgb.astype(np.uint8)).resize(size, resampling) for rgb in (plain, tinted)
    ]


def _assemble(
    columns: list[list[Image.Image]], names: dict[int, str], side_by_side: bool
) -> Image.Image:
    rows = [columns[0]] if side_by_side else [list(row) for row in zip(*columns, strict=True)]
    width = max(200, sum(panel.width + _MARGIN for panel in rows[0]) + _MARGIN)
    height = max(panel.height for panel in rows[0]) + _MARGIN
    entries = [(value, name[:16]) for value, name in names.items() if value != 0][:_MAX_LEGEND]
    per_line = width // 150
    legend = -(-len(entries) // per_line) * _LEGEND_ROW
    sheet = Image.new("RGB", (width, len(rows) * height + _MARGIN + legend))
    for line, row in enumerate(rows):
        left = _MARGIN
        for panel in row:
            sheet.paste(panel, (left, line * height + (height + _MARGIN - panel.height) // 2))
            left += panel.width + _MARGIN
    pen = ImageDraw.Draw(sheet)
    for place, (value, name) in enumerate(entries):
        x = _MARGIN + place % per_line * 150
        y = len(rows) * height + _MARGIN + place // per_line * _LEGEND_ROW
        pen.rectangle((x, y, x + 13, y + 13), fill=colour(value))
        pen.text((x + 20, y - 2), f"{value}  {' '.join(name.split())}", "white", font_size=14)
    return sheet
