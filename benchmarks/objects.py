"""Objects: the time and memory of `measure` beside scikit-image, and the nuclei of --data."""

import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
from skimage.measure import regionprops_table

import gpuseg
from benchmarks.common import header, once, row

PITCH = 11
PROPERTIES = (
    "label",
    "area",
    "centroid",
    "equivalent_diameter_area",
    "intensity_mean",
    "intensity_std",
)


def _balls(side: int) -> np.ndarray:
    line = (np.arange(side) % PITCH - PITCH // 2).astype(np.int8) ** 2
    return line[:, None, None] + line[:, None] + line < 20


def _f1(found: np.ndarray, truth: np.ndarray) -> float:
    """Two objects match if their intersection is over half their union."""
    a, b = (np.unique(own, return_inverse=True)[1].ravel() for own in (found, truth))
    table = np.zeros((a.max() + 1, b.max() + 1))
    np.add.at(table, (a, b), 1)
    union = table.sum(axis=0) + table.sum(axis=1)[:, None] - table
    return 2 * (table > union / 2)[1:, 1:].sum() / (a.max() + b.max())


def _nuclei(data: Path) -> None:
    header("nuclei", "images", "mean F1", "worst")
    for folder in ("nuclei", "more/embryos"):
        scores = []
        for path in sorted((data / "real" / folder).glob("*_image.*")):
            truth = gpuseg.load(
                path.with_name(path.name.replace("_image", "_instances")), labels=True
            )
            found = gpuseg.segment(gpuseg.load(path), preset="nuclei").objects
            scores.append(_f1(found, truth.data[0, 0]))
        row(folder, len(scores), f"{np.mean(scores):.2f}", f"{min(scores):.2f}")


def main(data: Path | None) -> None:
    header(
        "side", "objects", "find_objects", "measure", "bytes a voxel", "regionprops_table", "ratio"
    )
    for side in (256, 512):
        finding, objects = once(partial(gpuseg.find_objects, _balls(side)))
        image = np.random.default_rng(0).integers(256, size=objects.shape, dtype=np.uint8)
        ours, rows = once(call := partial(gpuseg.measure, objects, image, (1, 1, 1)))
        theirs, _ = once(partial(regionprops_table, objects, image, PROPERTIES))
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1] / objects.size
        tracemalloc.stop()
        times = (f"{finding:.1f} s", f"{ours:.1f} s", f"{peak:.1f}", f"{theirs:.1f} s")
        row(side, len(rows), *times, f"{theirs / ours:.1f}x")
    if data is not None:
        _nuclei(data)
