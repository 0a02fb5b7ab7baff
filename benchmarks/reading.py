"""Fit the weights with which `interpretation` tells objects from samples, on --data.

Each source of images is scored by weights that were fitted without it.
"""

import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage
from scipy.special import softmax

from benchmarks import cases, scribbles
from benchmarks.common import header, row
from gpuseg.imaging.scene import Scene
from gpuseg.models.strokes import interpretation
from gpuseg.models.strokes.geometry import Arrangement
from gpuseg.models.strokes.prompts import places_of

_SAMPLES = (
    *("wide/alloy", "wide/histology", "wide/retina"),
    *("more/phase", "more/sandstone", "more/spine", "nuclei"),
)
_OBJECTS = ("wide/coating", "wide/skin", "wide/ultrasound", "more/drawn")
_VOLUMES = ("organs", "tumours", "hippocampi")
_PENALTY = 1.0  # on the squared weights of the standardised cues


def _pictures(folder: Path) -> Iterator[tuple[Path, np.ndarray, np.ndarray]]:
    for path in sorted(folder.glob("*_image.png"))[:18]:
        if not path.name.startswith("OCTA"):  # vessels are neither one object nor plainly samples
            image, truth = (np.array(Image.open(p)) for p in (path, cases.beside(path, "truth")))
            yield path, image, truth


def _slices(folder: Path) -> Iterator[tuple[Path, np.ndarray, np.ndarray]]:
    """Yield the widest section of each structure."""
    for path in sorted(folder.glob("*_image.nii.gz")):
        image, truth = (cases.read(p)[0] for p in (path, cases.beside(path, "truth")))
        for inside in (
            [truth == k for k in (1, 2, 3, 5)] if folder.name == "organs" else [truth > 0]
        ):
            z = inside.sum(axis=(0, 1)).argmax()
            yield path, image[..., z], inside[..., z]


def _more_inside(seeds: np.ndarray, truth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Add up to two separate strokes within the object."""
    core = ndimage.binary_erosion(truth, iterations=2)
    for _ in range(2):
        if (room := core & (ndimage.distance_transform_edt(seeds == 0) > 4)).any():
            seeds = np.maximum(seeds, 2 * (scribbles.samples(room, 1, rng) == 2))
    return seeds


def _strokes(data: Path) -> Iterator[tuple[str, bool, np.ndarray, np.ndarray]]:
    """Yield the source, whether the strokes are samples, the image and the strokes."""
    for source in (*_SAMPLES, *_OBJECTS, *_VOLUMES):
        folder = data / "real" / source
        for path, image, truth in (_slices if source in _VOLUMES else _pictures)(folder):
            rng = np.random.default_rng(zlib.crc32(path.name.encode()))
            if source in _SAMPLES:
                truth = truth > 0 if source == "nuclei" else truth
                for count in (1, 2, 4, 10):
                    yield source, True, image, scribbles.samples(truth, count, rng)
                continue
            for count in (1, 2, 3, 4):
                seeds = scribbles.around(truth > 0, count, rng)
                yield (
                    source,
                    False,
                    image,
                    _more_inside(seeds, truth > 0, rng) if count > 2 else seeds,
                )
            for drawn in sorted(folder.glob(path.name.replace("image.png", "strokes?.png"))):
                if "strokes" in drawn.name:
                    yield source, False, image, np.array(Image.open(drawn))


def _looked_at(
    image: np.ndarray, seeds: np.ndarray
) -> tuple[Arrangement, interpretation.View | None]:
    """The view is None where the reading needs no weights."""
    values = np.moveaxis(image, -1, 0) if image.ndim > seeds.ndim else image[None]
    scene = Scene(values, None, (1.0, 1.0), np.uint8(seeds))
    places = places_of(scene.seeds, int(seeds.max()))
    geometry = Arrangement.of(scene.seeds, places, scene.spacing)
    background = int(interpretation.background_scores(geometry).argmax())
    view = interpretation.View.of(scene, places, background)
    return geometry, None if interpretation.settled_by(geometry, background) or view.has_twins(
        geometry
    ) else view


def fitted(cues: np.ndarray, are_samples: np.ndarray) -> np.ndarray:
    """Return the weights and the intercept, by Newton's method. Both readings count the same."""
    mean, deviation = cues.mean(axis=0), cues.std(axis=0)
    design = np.column_stack([(cues - mean) / deviation, np.ones(len(cues))])
    counts = np.where(are_samples, 0.5 / are_samples.mean(), 0.5 / (1 - are_samples.mean()))
    weights, penalty = np.zeros(design.shape[1]), _PENALTY * np.eye(design.shape[1])
    for _ in range(25):
        chance = 1 / (1 + np.exp(-design @ weights))
        hessian = design.T * (counts * chance * (1 - chance)) @ design + penalty
        slope = design.T @ (counts * (chance - are_samples)) + penalty @ weights
        weights -= np.linalg.solve(hessian, slope)
    return np.r_[weights[:-1] / deviation, weights[-1] - weights[:-1] @ (mean / deviation)]


def main(data: Path | None) -> None:
    if data is None:
        print("skipped: real images come through --data")
        return
    found = [(source, meant, *_looked_at(*case)) for source, meant, *case in _strokes(data)]
    sources, meant = (np.array([own[k] for own in found]) for k in (0, 1))
    is_open = np.array([view is not None for *_, view in found])
    places = [interpretation.background_cues(*own[2:]) for own in found]
    gaps = np.array([own[:, 0] - own[:, 1] for own in places])  # the background has label 1

    def fit(used: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return both sets of weights, and the cues for the backgrounds that the first picks."""
        some = gaps[used & is_open & ~meant]
        first = fitted(np.r_[some, -some], np.arange(2 * len(some)) < len(some))[:-1]
        cues = np.zeros((len(found), len(interpretation.Cues._fields)))
        for k in np.flatnonzero(is_open):
            cues[k] = found[k][3].cues(found[k][2], int((first @ places[k]).argmax()))
        return first, fitted(cues[used & is_open], meant[used & is_open]), cues

    header("source", "sets of strokes", "misread", "of those, warned", "all that are warned")
    for source in dict.fromkeys(sources):
        own = sources == source
        first, second, cues = fit(~own)
        chance = is_open / (1 + np.exp(-cues @ second[:-1] - second[-1]))
        for k in np.flatnonzero(own & is_open):
            chance[k] = found[k][3].has_copies(int((first @ places[k]).argmax())) or chance[k]
        background = np.array([softmax(first @ each).max() for each in places])
        certainty = np.where(chance > 0.5, chance, (1 - chance) * background)
        wrong = ((chance > 0.5) != meant) | (~meant & (gaps @ first < 0))
        warned = certainty < interpretation.SETTINGS.close
        row(source, *(str((own & c).sum()) for c in (own, wrong, wrong & warned, warned)))
    first, (*second, intercept) = (own.round(2).tolist() for own in fit(sources != "")[:2])
    print(
        f"\nweights {interpretation.Cues(*second)}, intercept {intercept}, "
        f"background_weights {first}"
    )
