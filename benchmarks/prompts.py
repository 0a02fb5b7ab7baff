"""Boxes and local corrections on the real images of --data, and a click in a large volume."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

import gpuseg
from benchmarks import cases, strokes
from benchmarks.cases import Case
from benchmarks.common import header, row, target, timed


def _cases(data: Path, kind: str) -> Iterator[Case]:
    if kind in strokes.KINDS:
        yield from strokes.objects(data, kind)
    for path in sorted(data.glob(f"real/wide/{kind}/*_image.png")):
        image, truth = (np.asarray(Image.open(p)) for p in (path, cases.beside(path, "truth")))
        yield Case(image, 1 + np.uint8(truth > 0), (1, 1))


def _box(mask: np.ndarray, rng: np.random.Generator) -> tuple[slice, ...]:
    """Each side lies up to a tenth of the object's extent beyond it."""
    places = np.argwhere(mask)
    ends = np.array([places.min(axis=0), places.max(axis=0) + 1])
    ends = ends + rng.uniform(0, 0.1, ends.shape) * np.ptp(ends, axis=0) * [[-1], [1]]
    return tuple(map(slice, *np.rint(ends).clip(0).astype(int).tolist()))


def _scores(case: Case, rng: np.random.Generator) -> list[float]:
    inside = case.truth == 2
    channels = -1 if case.image.ndim > inside.ndim else None

    def segmented(**prompt: object) -> np.ndarray:
        return gpuseg.segment(
            case.image, spacing=case.spacing, channel_axis=channels, **prompt
        ).labels

    found = [segmented(box=_box(inside, rng))]
    if inside.ndim == 3:
        areas = inside.sum(axis=(0, 1))
        drawn = np.quantile(np.flatnonzero(areas), [0.2, 0.5, 0.8], method="nearest")
        found.append(segmented(seeds=inside * np.isin(np.arange(len(areas)), drawn)))
        found.append(segmented(box=(*_box(inside[..., areas.argmax()], rng), areas.argmax())))
    labels, seeds, truth = found[-1], np.zeros_like(case.truth), 3 - case.truth
    for _ in range(5):
        depth = ndimage.distance_transform_edt(np.pad(labels != truth, 1), case.spacing)
        at = tuple(np.subtract(np.unravel_index(depth.argmax(), depth.shape), 1))
        seeds[at] = truth[at]
        labels = gpuseg.correct(labels, case.image, seeds, case.spacing).labels
    scores = [cases.dice(result, truth, (1,)) for result in (*found, labels)]
    return scores if inside.ndim == 3 else [scores[0], np.nan, np.nan, scores[1]]


def _click(depth: int) -> float:
    """Return the time to mend a dent of a ball in a 512 x 512 x 300 scan."""
    x, y, z = np.ogrid[-256:256, -256:256, -150:150]
    ball = np.uint8(np.float32(x**2 + y**2) + np.float32(z**2) < 60**2)
    image = np.int16(100 * ball) + np.random.default_rng(0).integers(-30, 30, ball.shape, np.int16)
    labels, seeds = ball * np.uint8(x < 60 - 2 * depth), np.zeros_like(ball)
    seeds[315 - depth : 318 - depth, 255:258, 150] = 1
    return timed(lambda: gpuseg.correct(labels, image, seeds).labels)[0]


def main(data: Path | None) -> None:
    header("objects", "a box", "three outlines", "one rectangle", "then five clicks")
    for kind in ("skin", "ultrasound", *strokes.KINDS) if data else ():
        scores = [
            _scores(case, np.random.default_rng(k)) for k, case in enumerate(_cases(data, kind))
        ]
        row(
            f"{len(scores)} {kind}",
            *(f"{s:.2f}" * (s == s) for s in np.mean(scores, axis=0).tolist()),
        )
    header("a click in 512 × 512 × 300, so many voxels from its label", "time")
    for depth in (3, 8, 20):
        seconds = _click(depth)
        row(depth, target(f"{seconds:.2f} s", seconds < 0.2))
