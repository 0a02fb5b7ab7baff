"""The time of each way through the package, on real scans, against the first release."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from PIL import Image

import gpuseg
from benchmarks import baseline, cases, strokes
from benchmarks.common import SAMPLES, header, once, row
from gpuseg.base import threads

Call = tuple[str, str, tuple[Any, ...], dict[str, Any]]
"""A title, and a function of gpuseg with its arguments."""


def _generated() -> Iterator[Call]:
    brain = cases.template().degraded(0.09, 0.4)
    yield "1 mm brain", "segment", (brain.image, 3), {"mask": brain.mask}
    yield "the same with `bias`", "segment", (brain.image, 3), {"mask": brain.mask, "bias": True}
    camera = np.array(Image.open(SAMPLES / "camera.png"))
    seeds = np.zeros(camera.shape, np.uint8)
    seeds[10:20, 10:200], seeds[256, 40:100] = 1, 2
    yield "512² photograph, strokes", "segment", (camera,), {"seeds": seeds}
    logits = np.float32(-0.5 * (np.subtract.outer([20, 120, 200], camera) / 30) ** 2)
    yield "512² photograph, `refine`", "refine", (logits, camera), {"logits": True}


def _real(data: Path) -> Iterator[Call]:
    for path in sorted(data.glob("real/heads/*_image.nii.gz"))[:1]:
        head = nib.Nifti1Image(cases.read(path)[0], nib.load(path).affine)
        yield f'head of {_size(head)}, `preset="brain"`', "segment", (head,), {"preset": "brain"}
    for path in sorted(data.glob("real/contrasts/*_t1.nii.gz"))[-1:]:
        mask, spacing = cases.read(cases.beside(path, "mask"))
        scans = np.stack([cases.read(cases.beside(path, n))[0] for n in ("t1", "t2", "flair")])
        options = {"mask": mask > 0, "spacing": spacing, "channel_axis": 0, "bias": True}
        yield f"three contrasts of {_size(mask)}, `bias`", "segment", (scans, 3), options
    for case in [*strokes.objects(data, "organs")][-1:]:
        options = {"seeds": strokes.drawn(case, 8), "spacing": case.spacing}
        yield f"CT of {_size(case.image)}, strokes in the liver", "segment", (case.image,), options
        options = {"preset": "ct", "spacing": case.spacing}
        yield 'the same, `preset="ct"`', "segment", (case.image,), options
        one_hot = np.equal.outer((1, 2), case.truth)
        logits = np.float32(4 * one_hot + np.random.default_rng(0).normal(size=one_hot.shape))
        yield "the same, `refine`", "refine", (logits, case.image), {"logits": True}


def _size(array: Any) -> str:
    return " × ".join(map(str, array.shape))


def _with_threads(count: int, call: Callable[[], Any]) -> float:
    with threads.limit(count):
        return once(call)[0]


def main(data: Path | None) -> None:
    header("call", "time", f"against {baseline.COMMIT}", "gain from the second thread")
    with baseline.side_by_side() as both:
        for title, name, arguments, options in (*_generated(), *(_real(data) if data else ())):
            call = partial(getattr(gpuseg, name), *arguments, **options, backend="cpu")
            turns = [[_with_threads(count, call) for count in (1, 2)] for _ in range(7)]
            (alone, seconds), ratio = np.median(turns, axis=0), "new"
            if "preset" not in options:
                old, new = both(name, *arguments, **options)
                ratio = f"{old.seconds / new.seconds:.1f}×"
            row(title, f"{seconds:.2f} s", ratio, f"{alone / seconds:.1f}×")
