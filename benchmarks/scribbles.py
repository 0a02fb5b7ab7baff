"""Open strokes and short samples on the real images of --data, and when their warnings come."""

import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

import gpuseg
from benchmarks import cases, strokes
from benchmarks.common import header, row

SAMPLE_KINDS = ("alloy", "histology", "retina")
_OBJECTS = ("coating", "skin", "ultrasound")


def _line(allowed: np.ndarray, start: np.ndarray, angle: float, length: float) -> np.ndarray:
    """Return the piece through `start` of a straight stroke, as far as it is `allowed`."""
    rows, columns = (np.indices(allowed.shape).T - start).T
    along = rows * np.cos(angle) + columns * np.sin(angle)
    across = columns * np.cos(angle) - rows * np.sin(angle)
    pieces = ndimage.label(allowed & (abs(along) < length / 2) & (abs(across) < 1.5))[0]
    return pieces == pieces[*start]


def samples(truth: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    seeds = np.zeros(truth.shape, np.uint8)
    for label in range(1, int(truth.max()) + 2):
        core = ndimage.binary_erosion(truth == label - 1)
        core = core if core.any() else truth == label - 1
        for start in rng.choice(np.argwhere(core), count):
            seeds[_line(core, start, rng.uniform(0, np.pi), 40)] = label
    return seeds


def around(truth: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return a stroke along the object, and `count` spread around it."""
    seeds, points = np.zeros(truth.shape, np.uint8), np.argwhere(truth)
    depth, away = (ndimage.distance_transform_edt(side) for side in (truth, ~truth))
    radius, axis = np.sqrt(len(points) / np.pi), np.linalg.eigh(np.cov(points.T))[1][:, 1]
    middle = np.array(np.unravel_index(depth.argmax(), depth.shape))
    seeds[_line(depth > depth.max() / 4, middle, np.arctan2(axis[1], axis[0]), 1.5 * radius)] = 2
    ring = np.argwhere((away > 3) & (abs(away - min(0.5 * radius, away.max() - 1)) < 2))
    bearings = np.arctan2(*(ring - points.mean(axis=0)).T[::-1])
    for wanted in rng.uniform(0, np.pi) + 2 * np.pi * np.arange(count) / count:
        start = ring[np.cos(bearings - wanted).argmax()]
        seeds[_line(away > 3, start, wanted + np.pi / 2, 1.2 * radius)] = 1
    return seeds


def drawn_cases(kinds: tuple[str, ...], count: int, data: Path) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield an image, its truth and strokes. With no kinds, they are those that people drew."""
    for path in sorted(data.glob("real/more/drawn/*_strokes?.png")) if not kinds else ():
        if not path.name.startswith("OCTA"):  # vessels are neither one object nor plainly samples
            files = cases.beside(path, "image"), cases.beside(path, "truth"), path
            yield tuple(np.array(Image.open(own)) for own in files)
    for kind in kinds:
        for path in sorted(data.glob(f"real/wide/{kind}/*_image.png")):
            image, truth = (np.array(Image.open(p)) for p in (path, cases.beside(path, "truth")))
            rng = np.random.default_rng(zlib.crc32(path.name.encode()))
            yield image, truth, (around if kind in _OBJECTS else samples)(truth > 0, count, rng)


def _results(kinds: tuple[str, ...], count: int, data: Path) -> Iterator[tuple[float, bool, bool]]:
    """Yield the Dice, whether the strokes were read as they were meant, and whether it warned."""
    for image, truth, seeds in drawn_cases(kinds, count, data):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            found = gpuseg.segment(image, seeds=seeds, channel_axis=-1 if image.ndim > 2 else None)
        dice = cases.dice(found.labels, 1 + (truth > 0), (2,))
        yield dice, found.connected == [2] * (kinds != SAMPLE_KINDS), bool(said)


def _dice(kinds: tuple[str, ...], count: int, data: Path) -> Iterator[float]:
    return (dice for dice, _, _ in _results(kinds, count, data))


def _loops(folder: str, gap: float, data: Path) -> Iterator[float]:
    for case in strokes.objects(data, folder):
        found = gpuseg.segment(case.image, seeds=strokes.drawn(case, gap), spacing=case.spacing)
        yield cases.dice(found.labels, case.truth, (2,))


TASKS = {
    "samples, 4 a class": (SAMPLE_KINDS, 4),
    "samples, 10 a class": (SAMPLE_KINDS, 10),
    "an object, 2 strokes outside": (_OBJECTS, 2),
    "an object, 4 strokes outside": (_OBJECTS, 4),
    "an object, drawn by people": ((), 0),
}
SAMPLE_SCORES = {name: partial(_dice, *TASKS[name]) for name in list(TASKS)[:2]}
OBJECT_SCORES = {name: partial(_dice, *TASKS[name]) for name in list(TASKS)[2:3]}
OBJECT_SCORES |= {
    kind: partial(_loops, kind, gap)
    for kind, gap in (("organs", 8), ("tumours", 10), ("hippocampi", 3))
}


def main(data: Path | None) -> None:
    if data is None:
        print("skipped: real images come through --data")
        return
    header("strokes", "mean Dice", "read as meant", "warned", "their Dice", "the others' Dice")
    for name, task in TASKS.items():
        dice, right, warned = np.array([*_results(*task, data)]).T
        groups = (f"{dice[warned == k].mean():.2f}" if (warned == k).any() else "" for k in (1, 0))
        row(
            name,
            f"{dice.mean():.3f}",
            f"{right.sum():.0f} of {len(dice)}",
            f"{warned.sum():.0f}",
            *groups,
        )
