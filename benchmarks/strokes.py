"""Objects from strokes: on the real scans of --data, on made-up photographs, and in a large CT."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import data as pictures

import gpuseg
from benchmarks import cases, peers
from benchmarks.cases import Case
from benchmarks.common import header, row, target, timed

KINDS = {"organs": (8, 0.86), "tumours": (10, 0.87), "hippocampi": (3, 0.7)}
"""For each: how many mm outside the object its loops are drawn, and the target."""
_ORGANS = (1, 2, 3, 5)  # spleen, kidneys and liver


def _depth(mask: np.ndarray, spacing: tuple[float, ...]) -> np.ndarray:
    return ndimage.distance_transform_edt(np.pad(mask, 1), spacing)[(slice(1, -1),) * mask.ndim]


def drawn(case: Case, gap: float) -> np.ndarray:
    """On each of three slices through the deepest voxel, draw a cross and a loop round it."""
    inside, seeds = case.truth == 2, np.zeros_like(case.truth)
    centre = np.unravel_index(_depth(inside, case.spacing).argmax(), inside.shape)
    for axis, at in enumerate(centre):
        own, marks = (np.moveaxis(array, axis, 0)[at] for array in (inside, seeds))
        steps = np.delete(case.spacing, axis)
        on_cross = (np.delete(centre, axis) == np.indices(own.shape).T).any(axis=-1).T
        marks[on_cross & (ndimage.distance_transform_edt(own, steps) > 0.6 * gap)] = 2
        away = ndimage.distance_transform_edt(~own, steps) - gap
        marks[(away > 0) & (away <= steps.max())] = 1
    return seeds


def _corrected(case: Case, gap: float, count: int = 5) -> Iterator[float]:
    """Yield the Dice before and after each correction of 3 x 3 voxels in the deepest error."""
    seeds = drawn(case, gap)
    for _ in range(count + 1):
        labels = gpuseg.segment(case.image, seeds=seeds, spacing=case.spacing).labels
        yield cases.dice(labels, case.truth, (2,))
        at = np.unravel_index(_depth(labels != case.truth, case.spacing).argmax(), labels.shape)
        stroke = (*(slice(max(0, k - 1), k + 2) for k in at[:2]), at[2])
        seeds[stroke][case.truth[stroke] == case.truth[at]] = case.truth[at]


def objects(data: Path, kind: str) -> Iterator[Case]:
    for path in sorted(data.glob(f"real/{kind}/*_image.nii.gz")):
        (image, spacing), truth = cases.read(path), cases.read(cases.beside(path, "truth"))[0]
        for inside in [truth == k for k in _ORGANS] if kind == "organs" else [truth > 0]:
            if inside.sum() > 1000:
                yield Case(image, 1 + np.uint8(inside), spacing)


def _photograph(seed: int) -> tuple[Case, np.ndarray, np.ndarray]:
    """Return a piece of one photograph pasted into another, with sparse and with ample strokes."""
    rng, (y, x) = np.random.default_rng(seed), np.indices((360, 480))
    names = rng.choice(
        ["astronaut", "coffee", "chelsea", "rocket", "immunohistochemistry"], 2, False
    )
    layers = []
    for source in (getattr(pictures, name)() for name in names):
        side = rng.integers(120, min(source.shape[:2]) - 20)
        top, left = (rng.integers(size - side) for size in source.shape[:2])
        layers.append(
            np.array(
                Image.fromarray(source[top : top + side, left : left + side]).resize((480, 360))
            )
        )
    angle = np.arctan2(y - 180, x - 240)
    bumps = sum(rng.uniform(0, 0.17) * np.sin(k * angle + rng.uniform(0, 6)) for k in (2, 3, 5, 7))
    inside = np.hypot((y - 180) / 115, (x - 240) / 150) < 1 + bumps
    share = ndimage.gaussian_filter(1.0 * inside, 0.7)[..., None]
    image = share * layers[0] + (1 - share) * layers[1] + rng.normal(0, 3, layers[0].shape)
    depth, away = (ndimage.distance_transform_edt(side) for side in (inside, ~inside))
    frame = (abs(y - 15) < 2) & (abs(x - 230) < 170) | (abs(abs(x - 240) - 220) < 2) & (y > 120)
    sparse = 2 * ((depth > 20) & (abs(y - 108 - 0.3 * x) < 2)) + ((away > 15) & frame)
    ample = 2 * ((abs(depth - 25) < 2) | (depth > 25) & (abs(y - 180) < 2)) + (abs(away - 30) < 2)
    return Case(np.uint8(image.clip(0, 255)), 1 + inside, (1, 1)), sparse, ample


def _large(radii: tuple[int, int, int]) -> float:
    """Return the time for an ellipsoid with these radii, in voxels, in a 512 x 512 x 300 scan."""
    axes = np.ogrid[-256:256, -256:256, -150:150]
    radius = np.sqrt(
        sum(np.float32(axis / size) ** 2 for axis, size in zip(axes, radii, strict=True))
    )
    image = np.int16(100 * (radius < 1)) + np.random.default_rng(0).integers(
        -130, -70, radius.shape, np.int16
    )
    planes = sum(np.uint8(axis == 0) for axis in axes)
    seeds = np.uint8(2) * ((planes > 1) & (radius < 0.8)) + (
        (planes > 0) & (abs(radius - 1.2) < 0.02)
    )
    return timed(lambda: gpuseg.segment(image, seeds=seeds, spacing=(0.75, 0.75, 1.5)), 3)[0]


def main(data: Path | None) -> None:
    header("objects", "mean Dice", "target", "worst", "after five corrections")
    for kind, (gap, least) in KINDS.items():
        if data and (scores := [[*_corrected(case, gap)] for case in objects(data, kind)]):
            first, *_, last = np.transpose(scores)
            verdict = target(f"≥ {least}", first.mean() >= least)
            row(
                f"{len(first)} {kind}",
                f"{first.mean():.3f}",
                verdict,
                f"{first.min():.3f}",
                f"{last.mean():.3f}",
            )

    header("strokes on 8 photographs", "GrabCut's IoU", "gpuseg's")
    made = [_photograph(seed) for seed in range(8)]
    for place, name in enumerate(("sparse", "ample")):
        overlaps = []
        for (image, truth, _), *seeds in made:
            ours = gpuseg.segment(image, seeds=seeds[place], channel_axis=-1, connected=True).labels
            overlaps.append(
                [cases.dice(x, truth, (2,)) for x in (peers.grabcut(image, seeds[place]), ours)]
            )
        row(name, *(f"{iou:.3f}" for iou in np.mean(overlaps / (2 - np.array(overlaps)), axis=0)))

    header("object in 512 × 512 × 300", "time")
    for name, radii in (
        ("170 mL, as a kidney", (40, 35, 35)),
        ("1.6 L, as a liver", (105, 90, 48)),
    ):
        row(name, f"{_large(radii):.1f} s")
