"""Train on the strokes of two real images of --data, and label the others of their kind."""

import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from PIL import Image

import gpuseg
from benchmarks import cases, peers, scribbles
from benchmarks.common import header, row
from gpuseg.models import brightness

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


def _split(folder: Path) -> tuple[list[tuple[np.ndarray, np.ndarray]], list, list, dict]:
    """Return the examples, the other images, their truths, and the images' layout."""
    paths, rng = sorted(folder.glob("*_image.png")), np.random.default_rng(0)
    images = [np.array(Image.open(path)) for path in paths]
    truths = [np.array(Image.open(cases.beside(path, "truth"))) for path in paths]
    examples = [(images[k], scribbles.samples(truths[k], 10, rng)) for k in (0, 1)]
    return examples, images[2:], truths[2:], {"channel_axis": -1 if images[0].ndim > 2 else None}


def _dice(found: list[np.ndarray], truths: list[np.ndarray], model: gpuseg.Model) -> float:
    pairs = zip(found, truths, strict=True)
    return np.mean([cases.dice(own, truth + 1, model.labels[1:]) for own, truth in pairs])


def by_alpha(data: Path, alphas: tuple[float, ...], features: str) -> list[list[float]]:
    """Return the mean Dice of each kind at each alpha."""
    table = []
    for kind in _KINDS:
        examples, others, truths, layout = _split(data / "real" / kind)
        model = gpuseg.train(examples, features=features, **layout)
        found = [cases.at_alphas(own, alphas, model=model, **layout) for own in others]
        table.append([_dice(own, truths, model) for own in zip(*found, strict=True)])
    return table


def scores(folder: Path) -> list[float]:
    """Return the mean Dice of the classes but the first, for each of `_WAYS` and for the forest."""
    examples, others, truths, layout = _split(folder)
    model, found = gpuseg.train(examples, **layout), []
    for changes in _WAYS.values():
        with mock.patch.object(brightness, "SETTINGS", brightness.BrightnessSettings(**changes)):
            found.append([gpuseg.segment(own, model=model, **layout).labels for own in others])
    return [_dice(own, truths, model) for own in (*found, [*map(peers.forest(examples), others)])]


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
