"""Train the pixel classifier of `model.py` on the strokes of one or more images."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuseg.base import blas
from gpuseg.base.arrays import Floats, Integers, whole
from gpuseg.imaging.lattice import Lattice, to_fine
from gpuseg.imaging.scaling import BiasField, Scale, Scaling, bias_field_at
from gpuseg.imaging.scene import Scene
from gpuseg.models.brightness import Intensities, Reference
from gpuseg.models.classifier import discriminant, features, perceptron
from gpuseg.models.classifier.discriminant import Standardisation
from gpuseg.models.classifier.features import Features
from gpuseg.models.classifier.model import Filters, PixelClassifier, Weights
from gpuseg.models.classifier.settings import ClassifierSettings
from gpuseg.models.dinov2 import linear
from gpuseg.models.dinov2.samples import Pretrained, shown_alike
from gpuseg.models.dinov2.tiles import Patches
from gpuseg.models.intensity.fit import corrected_sample
from gpuseg.models.strokes.coarse import Coarse
from gpuseg.models.strokes.evidence import Evidence
from gpuseg.models.strokes.mixture import Appearance

SETTINGS = ClassifierSettings()

_MAX_MARKED = 1 << 14  # of each class in each image, for the mixtures


class Example(NamedTuple):
    """A training image, on the host."""

    scene: Scene
    places: list[Integers]
    """Each class's seeds, (n, axes). An image need not show every class."""
    field: BiasField | None
    spacing: tuple[float, ...] | None = None
    """If it is known to differ from that of the first image."""

    def marked_values(self) -> list[Floats]:
        """Return the corrected intensities under each class's strokes, (channels, n)."""
        some = [points[:: 1 + len(points) // _MAX_MARKED].T for points in self.places]
        values = [self.scene.values[:, *points].astype(float) for points in some]
        if self.field is None:
            return values
        return [
            marked / bias_field_at(self.field, at) for marked, at in zip(values, some, strict=True)
        ]


class _Tables(NamedTuple):
    """The features of one image, (features, n)."""

    scattered: Floats
    marked: list[Floats]
    strokes: list[Integers]
    """The stroke that each marked voxel is a part of."""
    places: list[Floats]
    """Where it lies in the image, (axes, n)."""
    seen: tuple[Coarse, Features] | None


@blas.single_threaded()
def fit(
    examples: Sequence[Example], evidence: Evidence, pretrained: bool = False, keeps: bool = False
) -> PixelClassifier:
    """Return the model, ready for the first image. If it `keeps` them, it has its features."""
    settings, first = SETTINGS, examples[0].scene
    samples = [corrected_sample(example.scene, example.field) for example in examples]
    images, marked = (
        [*map(Intensities.of, samples)],
        [example.marked_values() for example in examples],
    )
    scales, is_shared = _scales(images, marked)
    largest = max((example.scene.shape for example in examples), key=math.prod)
    lattice = Lattice.within(largest, first.spacing, settings.nodes)
    filters = Filters.of(lattice, first, settings.scales)
    tables = [
        _tables(
            example,
            Scaling(scale, example.field),
            filters.on(example.spacing),
            sample.positions,
            keeps,
        )
        for example, scale, sample in zip(examples, scales, samples, strict=True)
    ]

    # Noise and sharpness vary with the exposure, so each image's mean texture is taken out too.
    part = features.textures(settings.scales)
    textures = np.array([table.scattered[part].mean(axis=1, dtype=float) for table in tables])
    if is_shared:
        textures[:] = textures.mean(axis=0)
    for of_image, texture in zip(tables, textures, strict=True):
        for table in (of_image.scattered, *of_image.marked):
            table[part] -= texture[:, None]
    standardisation = Standardisation.of(np.hstack([table.scattered[:, ::4] for table in tables]))
    drawn = [*map(standardisation.apply, _by_class([table.marked for table in tables]))]
    learnt = perceptron.fit(drawn, settings)

    scores = (learnt.scores(standardisation.apply(table.scattered)) for table in tables)
    chances = [*map(discriminant.probabilities, scores)]
    sizes = np.mean([chance.mean(axis=1, dtype=float) for chance in chances], axis=0)
    strokes = [
        [stroke * len(tables) + n for stroke in table.strokes] for n, table in enumerate(tables)
    ]
    numbers, term = _by_class(strokes), None
    if pretrained:
        scenes = [
            replace(example.scene, spacing=filters.on(example.spacing).spacing)
            for example in examples
        ]
        views = shown_alike(scenes, scales, [image.values for image in images])
        term, accuracy = _pretrained(views, tables, drawn, numbers)
    else:
        accuracy = discriminant.held_out_accuracy(drawn, numbers, settings.shrinkage)
    # Each classifier takes the classes to be equally common, so each needs the correction.
    size_weight = settings.size_weight * (1 + (term.weight if term else 0))
    return PixelClassifier(
        Scaling(scales[0], examples[0].field),
        filters,
        standardisation,
        learnt,
        Appearance.fit(_normalised(marked, scales)),
        Weights(settings.feature_weight, settings.mixture_weight, settings.floor),
        -size_weight * np.log(sizes + 1e-4),
        Reference.of(images, scales, [chance.argmax(axis=0) for chance in chances]),
        textures,
        textures[0],
        _with_accuracy(evidence, accuracy),
        pretrained=term,
        seen=tables[0].seen,
    )


def _by_class(images: Sequence[Sequence[np.ndarray]]) -> list[np.ndarray]:
    return [np.concatenate(parts, axis=-1) for parts in zip(*images, strict=True)]


def _normalised(marked: list[list[Floats]], scales: list[Scale]) -> list[Floats]:
    return _by_class(
        [[*map(scale.apply, of_image)] for of_image, scale in zip(marked, scales, strict=True)]
    )


def _scales(images: list[Intensities], marked: list[list[Floats]]) -> tuple[list[Scale], bool]:
    """Normalise each image by itself or all alike, whichever separates the classes better.

    Also returns whether they are normalised alike.
    """

    def separation(scales: list[Scale]) -> float:
        classes = _normalised(marked, scales)
        between = np.var([members.mean(axis=1) for members in classes], axis=0)
        return float(
            np.mean(between / (np.mean([members.var(axis=1) for members in classes], 0) + 1e-6))
        )

    separate = [image.own_scale() for image in images]
    alike = [Scale(*np.mean(separate, axis=0))] * len(separate)
    return (alike, True) if separation(alike) >= separation(separate) else (separate, False)


def _tables(
    example: Example, scaling: Scaling, filters: Filters, positions: Integers, keeps: bool
) -> _Tables:
    scene = example.scene.cropped(whole(example.scene.shape))
    coarse = filters.coarse(scene, example.places, scaling)
    cells = positions // np.array(filters.factors)[:, None]
    indices, strokes = zip(*map(discriminant.marked, coarse.seeds), strict=True)
    wanted = [np.ravel_multi_index(tuple(cells), coarse.scene.shape), *indices]
    found = filters.features(coarse, keeps)
    table = found.at(np.concatenate(wanted))
    scattered, *marked = np.split(table, np.cumsum([*map(len, wanted)])[:-1], axis=1)
    cells_of = (np.array(np.unravel_index(index, coarse.scene.shape)) for index in indices)
    places = [to_fine(cell, np.array(filters.factors)[:, None]) for cell in cells_of]
    return _Tables(scattered, marked, list(strokes), places, (coarse, found) if keeps else None)


def _pretrained(
    views: list[Patches], tables: list[_Tables], drawn: list[Floats], strokes: list[Integers]
) -> tuple[Pretrained, float | None]:
    """Also return its held-out accuracy. `drawn` and `strokes` are by class, of all images."""
    seen, kept = [], []
    for view, table in zip(views, tables, strict=True):
        chosen = [linear.thinned(len(stroke), len(tables) * len(drawn)) for stroke in table.strokes]
        places = [points[:, some] for points, some in zip(table.places, chosen, strict=True)]
        seen.append(view.at_each(places))
        kept.append(chosen)
    pairs = list(zip(drawn, strokes, _by_class(kept), strict=True))
    filtered, numbers = [x[:, some] for x, _, some in pairs], [n[some] for _, n, some in pairs]
    return Pretrained.fit(views[0], _by_class(seen), filtered, numbers)


def _with_accuracy(evidence: Evidence, accuracy: float | None) -> Evidence:
    evidence = evidence._replace(held_out_accuracy=accuracy)
    if accuracy is None or accuracy >= SETTINGS.min_accuracy:
        return evidence
    return evidence.warned(
        f"the other strokes predict only {accuracy:.0%} of a stroke that is held out, where over "
        f"{SETTINGS.min_accuracy:.0%} is expected, so the classes look too much alike; add strokes "
        "where the labels are wrong"
    )
