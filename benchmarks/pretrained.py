"""Strokes on the real images of --data, with and without DINOv2 and the total variation."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import cases, scribbles, strokes, transfer
from benchmarks.common import header, row
from gpuseg.base import defaults

_ALPHAS = (defaults.ALPHA, 0.0)


def _dice(image: np.ndarray, truth: np.ndarray, **options: object) -> list[float]:
    return [cases.dice(own, truth, (2,)) for own in cases.at_alphas(image, _ALPHAS, **options)]


def _pictures(task: str, data: Path, features: str) -> Iterator[list[float]]:
    kinds, count = scribbles.TASKS[task]
    connected = kinds != scribbles.SAMPLE_KINDS and [2]
    for image, truth, seeds in scribbles.drawn_cases(kinds, count, data):
        layout = {"channel_axis": -1 if image.ndim > 2 else None, "features": features}
        yield _dice(image, 1 + (truth > 0), seeds=seeds, connected=connected, **layout)


def _volumes(kind: str, data: Path, features: str) -> Iterator[list[float]]:
    for case in strokes.objects(data, kind):
        options = {"seeds": strokes.drawn(case, strokes.KINDS[kind][0]), "features": features}
        yield _dice(case.image, case.truth, spacing=case.spacing, connected=[2], **options)


ROWS: dict[str, Callable] = {task: partial(_pictures, task) for task in list(scribbles.TASKS)[:4]}
ROWS["trained on two images"] = lambda data, features: transfer.by_alpha(data, _ALPHAS, features)
ROWS |= {f"{kind}, in 3-D": partial(_volumes, kind) for kind in strokes.KINDS}


def main(data: Path | None) -> None:
    if data is None:
        print("skipped: real images come through --data")
        return
    header("strokes", "filters", "filters, alpha 0", "with DINOv2", "with DINOv2, alpha 0")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, scores in ROWS.items():
            means = (np.mean([*scores(data, own)], axis=0) for own in defaults.FEATURES)
            row(name, *(f"{dice:.3f}" for own in means for dice in own))
