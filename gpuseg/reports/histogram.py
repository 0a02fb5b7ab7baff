"""The histogram of a QC image: the first channel by label, under the fitted classes."""

from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from gpuseg.base.arrays import Array, Floats
from gpuseg.io.colours import to_parts

_BINS = 128
_AXIS = 22  # pixels
_SIDE = 30


def draw(
    values: Floats, labels: Array, report: dict[str, Any], size: tuple[int, int]
) -> Image.Image:
    """Heights are square roots of the counts, so that a small class shows beside a large one."""
    picture, rows = Image.new("RGB", size), report["classes"]
    members = [values[labels == row["index"]] for row in rows]
    ends = [np.percentile(member, (0.2, 99.8)) for member in members if len(member)]
    low, high = (np.min(ends), np.max(ends)) if ends else (0, 0)
    if not 1e-9 * abs(high) < high - low < np.inf:
        return picture
    edges = np.linspace(low, high, _BINS + 1)
    if (values == values.round()).all():  # or some bins would hold more whole numbers than others
        step = np.ceil((high - low + 1) / _BINS)
        edges = np.floor(low) - 0.5 + step * np.arange((high - low) // step + 3)
    counts = np.array([np.histogram(member, edges)[0] for member in members])
    pen, base = ImageDraw.Draw(picture), size[1] - _AXIS

    def points(places: Floats, heights: Floats) -> list[tuple[float, float]]:
        x = _SIDE + (places - edges[0]) / (edges[-1] - edges[0]) * (size[0] - 2 * _SIDE)
        y = base - (base - 8) * np.sqrt(np.minimum(heights / counts.sum(axis=0).max(), 1.05))
        return list(zip(x.tolist(), y.tolist(), strict=True))

    for row, stack in reversed(list(zip(rows, np.cumsum(counts, axis=0), strict=True))):
        fill = (
            tuple(int(0.55 * part) for part in to_parts(row["color"])) if row["index"] else "#444"
        )
        pen.polygon(points(np.repeat(edges, 2), np.pad(np.repeat(stack, 2), 1)), fill)
    model = report["model"]
    for k, covariance in enumerate(model.get("covariances", ())):
        spread, mean = np.sqrt(covariance[0][0]), model["means"][k][0]
        mean += model.get("offset", [0])[0]
        away = np.linspace(-3.5, 3.5, 57)
        height = len(members[k]) * model["pure_shares"][k] * (edges[1] - edges[0])
        curve = height * np.exp(-(away**2) / 2) / (np.sqrt(2 * np.pi) * spread + 1e-300)
        places = np.clip(mean + spread * away, edges[0], edges[-1])
        pen.line(points(places, curve), rows[k]["color"], 2)
    ticks = np.linspace(edges[0], edges[-1], 7)
    for tick, (x, _) in zip(ticks, points(ticks, 0 * ticks), strict=True):
        pen.line((x, base, x, base + 4), "white")
        pen.text((x, base + 6), f"{tick:.4g}", "white", anchor="mt", font_size=13)
    return picture
