"""Train on the strokes of two real images of --data, and label the others of their kind."""

import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from PIL import Image

import gpuseg
from benchmarks import cases, scribbles
from benchmarks.common import header, row
from gpuseg.model import brightness

_KINDS = (
    "more/sandstone",
    "wide/alloy",
    "more/phase",
    "wide/histology",
    "wide/retina",
    "more/spine",
)
_WAYS = {
    "gpuseg": {},
    "brightness always kept": {"preference": 1e9},
    "always normalised": {"preference": -1e9},
}


def _forest(examples: list[tuple[np.ndarray, np.ndarray]], others: list[np.ndarray]) -> list:
    """Label by scikit-image's features and a random forest, as ilastik would."""
    from skimage.feature import multiscale_basic_features
    from sklearn.ensemble import RandomForestClassifier

    def features(image: np.ndarray) -> np.ndarray:
        return multiscale_basic_features(np.atleast_3d(image), channel_axis=-1)

    marked = [(features(image)[seeds > 0], seeds[seeds > 0]) for image, seeds in examples]
    trees = RandomForestClassifier(50, random_state=0).fit(
        *map(np.concatenate, zip(*marked, strict=True))
    )
    tables = map(features, others)
    return [trees.predict(own.reshape(-1, own.shape[-1])).reshape(own.shape[:2]) for own in tables]


def scores(folder: Path) -> list[float]:
    """Return the mean Dice of the classes but the first, for each of `_WAYS` and for the forest."""
    paths, rng = sorted(folder.glob("*_image.png")), np.random.default_rng(0)
    images = [np.array(Image.open(path)) for path in paths]
    truths = [np.array(Image.open(cases.beside(path, "truth"))) for path in paths]
    examples = [(images[k], scribbles.samples(truths[k], 10, rng)) for k in (0, 1)]
    layout = {"channel_axis": -1 if images[0].ndim > 2 else None}
    model, found = gpuseg.train(examples, **layout), []
    for changes in _WAYS.values():
        with mock.patch.object(brightness, "SETTINGS", brightness.Settings(**changes)):
            found.append([gpuseg.segment(own, model=model, **layout).labels for own in images[2:]])
    found.append(_forest(examples, images[2:]))
    return [
        np.mean(
            [
                cases.dice(own, truth + 1, model.labels[1:])
                for own, truth in zip(each, truths[2:], strict=True)
            ]
        )
        for each in found
    ]


def main(data: Path | None) -> None:
    if data is None:
        print("skipped: real images come through --data")
        return
    header("kind", *_WAYS, "random forest")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        table = {Path(kind).name: scores(data / "real" / kind) for kind in _KINDS}
    for name, own in (table | {"mean": np.mean([*table.values()], axis=0)}).items():
        row(name, *(f"{score:.3f}" for score in own))
