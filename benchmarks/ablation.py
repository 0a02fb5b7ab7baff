"""Switch off each optional step of the models, and show the change on the real images of --data."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import nibabel as nib
import numpy as np
from PIL import Image
from scipy import ndimage

import gpuseg
from benchmarks import cases, scribbles
from benchmarks.common import header, row
from benchmarks.real import recall
from gpuseg.models.classifier import fit as classifier
from gpuseg.models.intensity import fit
from gpuseg.models.prompted import fit as objects
from gpuseg.presets.brain import deformation, extraction, tissues

Score = Callable[[Path], Iterator[float]]

CLASS_MODEL = {
    "averaging with similar neighbours": {"window": 0},
    "the rim's weight": {"rim_weight": 1},
    "the weight on slopes": {"ramp": 1e3},
    "shrinkage of the covariance": {"isotropy": 1e-6},
    "soft memberships": {"temperature": 1e-3},
    "splits: only equal quantiles": {"candidates": 0},
    "the energy's boundary term": {"boundary_weight": 0},
    "the outlier class": {"outlier_gain": 1e3},
    "refining a rare class by its size": {"rare": 0},
    "the energy's weight on far intensities": {"outlier_weight": 0},
    "the cost of a small class": {"size_weight": 0},
    "the shift of thresholds": {"threshold_shift": 0},
}

CLASSIFIER = {
    "the features": {"feature_weight": 0, "mixture_weight": 1},
    "the perceptron": {"linear_weight": 1},
    "the linear discriminant": {"linear_weight": 0},
    "the mixture": {"feature_weight": 1, "mixture_weight": 0},
    "the larger scales": {"scales": (1.0,)},
    "the cost of a small class": {"size_weight": 0},
}

OBJECT_MODEL = {
    "the mixture of intensities": {"mixture_weight": 0},
    "the mixture of textures": {"texture_weight": 0},
    "the geodesic distance": {"location_weight": 0},
    "its high power: 1 for 4": {"edge_power": 1},
    "the distance from the strokes' box": {"outside_weight": 0},
    "the surface between slices": {"surface_weight": 0},
    "the compression of intensities": {"window": 1e3},
}

BRAIN_PRESET: dict[object, dict[str, dict]] = {
    deformation: {
        "the deformable registration": {
            "rounds": tuple(r._replace(steps=0) for r in deformation.SETTINGS.rounds)
        }
    },
    tissues: {
        "the priors in the final classes": {"trust": 1e-3},
        "weakening the atlas": {"power": 1.0},
        "filling bright voxels": {"bright": 1e3},
    },
    extraction: {"the mask's opening": {"bridge": 0.1}, "its closing": {"sulcus": 0.1}},
}


def _brains(data: Path) -> Iterator[float]:
    for path in sorted(data.glob("real/brains/*_tissue.nii.gz")):
        tissue, mask = cases.read(path)[0], cases.read(cases.beside(path, "mask"))[0] > 0
        found = gpuseg.segment(nib.load(cases.beside(path, "image")), 3, mask=mask, bias=True)
        yield cases.dice(found.labels[tissue > 0], tissue[tissue > 0], (2, 3))


def _loose_masks(width: float, data: Path) -> Iterator[float]:
    for path in sorted(data.glob("real/contrasts/*_t1.nii.gz")):
        scans = [nib.load(cases.beside(path, contrast)) for contrast in ("t1", "t2", "flair")]
        mask, spacing = cases.read(cases.beside(path, "mask"))
        outside = ndimage.distance_transform_edt(mask == 0, spacing)
        for images in (scans[:1], scans):
            tight, loose = (
                gpuseg.segment(images, 3, mask=outside <= mm, bias=True).labels[mask > 0]
                for mm in (0, width)
            )
            yield cases.dice(tight, loose, (2, 3))


def _ct(data: Path) -> Iterator[float]:
    for path in sorted(data.glob("real/ct/*_image.nii.gz")):
        image, spacing = cases.read(path)
        yield recall(gpuseg.segment(image, 4, spacing=spacing).labels, image)


def _made(truths: Callable[[], np.ndarray], means: list[float], noise: float) -> Score:
    """Score the last class of a simulated image in white noise, over five seeds."""

    def scores(data: Path) -> Iterator[float]:
        truth = truths()
        for seed in range(5):
            image = np.array([0, *means])[truth]
            image = image + noise * np.random.default_rng(seed).standard_normal(truth.shape)
            yield cases.dice(gpuseg.segment(image, len(means)).labels, truth, (len(means),))

    return scores


def _balls(*radii: float) -> np.ndarray:
    distance = np.linalg.norm(np.indices((48, 48, 48)).T - 24, axis=-1)
    return 1 + sum(distance < radius for radius in radii)


def _varied_objects(data: Path) -> Iterator[float]:
    """Discs of varied brightness on a uniform background (simulated)."""
    rng = np.random.default_rng(0)
    discs = np.tile(np.hypot(*np.indices((32, 32)) - 16) < 9, (8, 8))
    image = ndimage.gaussian_filter(
        discs * np.kron(rng.uniform(0.25, 1.2, (8, 8)), np.ones((32, 32))), 1
    )
    image += 0.03 * rng.standard_normal(image.shape)
    yield cases.dice(gpuseg.segment(image, 2).labels, 1 + discs, (2,))


def _thin_walls(data: Path) -> Iterator[float]:
    """Thin walls in a volume, of which one slice is labelled (simulated)."""
    rng = np.random.default_rng(0)
    field = ndimage.gaussian_filter(rng.standard_normal((128, 128, 128)), 8)
    truth = 1 + (abs(field) < 0.12 * field.std())
    seeds = np.zeros(truth.shape, np.uint8)
    seeds[64] = truth[64]
    image = truth + 0.15 * rng.standard_normal(truth.shape)
    yield cases.dice(gpuseg.segment(image, seeds=seeds).labels, truth, (2,))


def _template(data: Path) -> Iterator[float]:
    """The ICBM152 template with added noise (simulated)."""
    image, truth, _ = cases.template().degraded(0.09)
    yield cases.dice(gpuseg.segment(image, 3, mask=truth > 0).labels, truth)


def _pictures(folder: str) -> Score:
    def scores(data: Path) -> Iterator[float]:
        for path in sorted(data.glob(f"real/{folder}/*_image.png")):
            image, truth = (np.array(Image.open(p)) for p in (path, cases.beside(path, "truth")))
            found = gpuseg.segment(image, 2, channel_axis=-1 if image.ndim == 3 else None).labels
            yield max(
                cases.dice(found, np.array(order)[np.intp(truth > 0)], (1, 2))
                for order in itertools.permutations((1, 2))
            )

    return scores


CLASS_SCORES: dict[str, Score] = {
    "brains": _brains,
    "masks 3 mm too wide": partial(_loose_masks, 3),
    "5 mm": partial(_loose_masks, 5),
    "CT": _ct,
    "alloys": _pictures("wide/alloy"),
    "histology": _pictures("wide/histology"),
    "nuclei": _pictures("nuclei"),
    "small object": _made(partial(_balls, 5), [1, 2], 0.17),
    "tiny object": _made(partial(_balls, 3), [1, 2], 0.14),
    "faint third class": _made(partial(_balls, 20, 7), [0, 1, 1.4], 0.2),
    "varied objects": _varied_objects,
    "template": _template,
}


def _head_scores(data: Path) -> np.ndarray:
    """Return the mean and the worst Dice of the mask, and the mean of grey and of white matter.

    The last figure is the greatest fraction of the tissue that a mask cuts off.
    """
    scores, cuts = [], []
    for path in sorted(data.glob("real/brains/*_tissue.nii.gz")):
        tissue, mask = cases.read(path)[0], cases.read(cases.beside(path, "mask"))[0] > 0
        labels = gpuseg.segment(nib.load(cases.beside(path, "image")), preset="brain").labels
        of_tissues = [cases.dice(labels * (tissue > 0), tissue, (k,)) for k in (2, 3)]
        scores.append([cases.dice(labels > 0, mask, (1,)), *of_tissues])
        cuts.append(np.mean(labels[tissue > 1] == 0))
    return np.r_[np.insert(np.mean(scores, axis=0), 1, np.min(scores, axis=0)[0]), max(cuts)]


def ablate_brain_preset(data: Path) -> None:
    header("without", "mask", "worst mask", "grey matter", "white matter", "most cut off")
    baseline = _head_scores(data)
    row("(the full model)", *(f"{value:.3f}" for value in baseline))
    for module, steps in BRAIN_PRESET.items():
        for name, changes in steps.items():
            with mock.patch.object(module, "SETTINGS", replace(module.SETTINGS, **changes)):
                row(name, *(f"{change:+.3f}" for change in _head_scores(data) - baseline))


def ablate(module: object, steps: dict[str, dict], scores: dict[str, Score], data: Path) -> None:
    """Print the mean scores with `module.SETTINGS`, and their change without each step."""

    def measure() -> np.ndarray:
        return np.array([np.mean(list(score(data))) for score in scores.values()])

    header("without", *scores)
    baseline = measure()
    row("(the full model)", *(f"{value:.3f}" for value in baseline))
    for name, changes in steps.items():
        with mock.patch.object(module, "SETTINGS", replace(module.SETTINGS, **changes)):
            row(name, *(f"{change:+.3f}" for change in measure() - baseline))


def main(data: Path | None) -> None:
    if data is None:
        print("skipped: real images come through --data")
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ablate_brain_preset(data)
        ablate(fit, CLASS_MODEL, CLASS_SCORES, data)
        ablate(classifier, CLASSIFIER, scribbles.SAMPLE_SCORES | {"thin walls": _thin_walls}, data)
        ablate(objects, OBJECT_MODEL, scribbles.OBJECT_SCORES, data)
