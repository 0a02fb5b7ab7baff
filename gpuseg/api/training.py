"""`gpuseg.train`: a pixel classifier from the strokes on several images."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuseg.api import inputs, strokes, validation
from gpuseg.api.images import Image
from gpuseg.api.models import Model, Training
from gpuseg.api.options import Options
from gpuseg.base import checks, defaults, threads
from gpuseg.base.arguments import Map, Maps, Mask, Spacing
from gpuseg.base.arrays import Array, Floats, device_of, move, to_host
from gpuseg.base.channels import like
from gpuseg.base.errors import InputError, warn
from gpuseg.base.inspection import bounding_box
from gpuseg.imaging.scene import Scene
from gpuseg.io.segments import Entry
from gpuseg.models.base import ClassRequest, ReusableModel
from gpuseg.models.strokes import fit as fitting
from gpuseg.reports import report

_DENSE = 0.3  # the marked fraction of an image from which its strokes are probably a label map
_GAP = 0.02  # and the unmarked fraction from which 0 is probably one of that map's classes


def train(
    examples: Sequence[tuple[Maps, Map]],
    features: str = "filters",
    spacing: Spacing | None = None,
    channel_axis: int | None = None,
    *,
    mask: Mask | None = None,
    bias: bool = False,
    background: int | None = None,
    names: Sequence[str] | None = None,
) -> Model:
    """Train a pixel classifier on strokes, for `segment` to apply to other images.

    It learns each class's intensities and multiscale features, much as ilastik does [1]_.

    Parameters
    ----------
    examples : list of (image, seeds)
        Each is as for `segment`. The seeds are samples of the classes: sparse strokes, or a full
        label map. A class has the same number, or colour, in all of them, and need not be in each.
    features : {"filters", "dinov2"}
        What the classifier sees of each voxel's surroundings, as for `segment`.
    spacing, channel_axis, mask, bias
        As for `segment`, and the same for every image. With `bias`, the model estimates the bias
        field of each image that it is applied to.
    background : int, optional
        For label maps in which 0 is a class: the label that this class gets. Without it, 0 means
        that a voxel's class is unknown.
    names : one string for each class, optional
        By default those that came with the seeds, as from 3D Slicer.

    Returns
    -------
    Model

    References
    ----------
    .. [1] S. Berg and others, "ilastik: interactive machine learning for (bio)image analysis",
       Nature Methods 16, 2019.

    Examples
    --------
    >>> import numpy as np
    >>> import gpuseg
    >>> rng, truth = np.random.default_rng(0), np.pad(np.ones((20, 20), int), 20) + 1
    >>> image, other = truth + rng.normal(0, 0.2, (2, 60, 60))
    >>> strokes = np.zeros_like(truth)
    >>> strokes[5, 5:55], strokes[30, 24:36] = 1, 2
    >>> model = gpuseg.train([(image, strokes)], names=["matrix", "grain"])
    >>> bool(np.mean(gpuseg.segment(other, model=model).labels == truth) > 0.98)
    True
    """
    pairs = _pairs(examples)
    given = features, spacing, channel_axis, bias, background, names
    return train_in_masks(pairs, [mask] * len(pairs), *given)


def train_in_masks(
    pairs: Sequence[tuple[Maps, Map]],
    masks: Sequence[Mask | None],
    features: str,
    spacing: Spacing | None,
    channel_axis: int | None = None,
    bias: bool = False,
    background: int | None = None,
    names: Sequence[str] | None = None,
    on_scores: Callable[[Floats], object] | None = None,
) -> Model:
    """Do what `train` does, with a mask for each image.

    `on_scores` is given the Dice of each class on the strokes of each image when that is left out
    of the training, (images, classes). It is NaN where that cannot be had.
    """
    checks.choice(features, "features", defaults.FEATURES)
    names = report.check_names(names)
    if background is not None:
        checks.integer(background, "background", 1, 65535)
    shared: dict[str, Any] = {"spacing": spacing, "channel_axis": channel_axis, "bias": bias}
    each = [
        Options(seeds=seeds, mask=mask, features=features, **shared)
        for (_, seeds), mask in zip(pairs, masks, strict=True)
    ]
    images = [inputs.read(image, options) for (image, _), options in zip(pairs, each, strict=True)]
    training = Training.of(images[0].grid, images[0].names, None, each[0].bias)
    images = [
        image.with_channels(like(training.channel_names, image.names, image.name))
        for image in images
    ]
    for number, other in enumerate(images[1:], 2):
        training.check(len(other.values), other.grid, True, f"image {number}", "the first has")

    read = [
        strokes.read(options.seeds, image.grid) for options, image in zip(each, images, strict=True)
    ]
    marked = [
        _marked(*parts, background, number)
        for number, parts in enumerate(
            zip(images, each, strokes.numbered_alike(read), strict=True), 1
        )
    ]
    labels = sorted({label for *_, seeded in marked for label in seeded})
    if len(labels) < 2:
        raise InputError(
            f"the seeds mark only one class, {labels[0]}; mark at least two, or if they are masks "
            "in which 0 is the background, give that a label with --background (in Python, "
            "background=)"
        )
    checks.integer(len(labels), "the number of different seeds", 2, checks.MAX_LABELS)
    classes = report.named(labels, report.check_names(names, len(labels)), _legend(pairs))
    scenes = [
        _scene(image, inside, strokes.as_classes(ranks, seeded, labels))
        for image, (inside, ranks, seeded) in zip(images, marked, strict=True)
    ]
    request = ClassRequest(
        labels, from_strokes=True, bias=training.bias, pretrained=features != "filters"
    )
    is_measured = all(image.grid.spacing for image in images)

    def fitted_to(some: list[Scene]) -> ReusableModel:
        with threads.limit(threads.count()):
            return fitting.train(some, request, is_measured)

    fitted = fitted_to(scenes)
    for message in fitted.warnings(request, np.zeros(len(labels), int), False):
        warn(message)
    if on_scores is not None:
        on_scores(validation.left_out(scenes, request, fitted_to, is_measured))
    return Model._of(fitted, classes, training)


def _pairs(examples: Any) -> list[tuple[Maps, Map]]:
    is_list = hasattr(examples, "__iter__") and not hasattr(examples, "shape")
    pairs = list(examples) if is_list else []
    is_paired = all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs)
    if not pairs or not is_paired or any(seeds is None for _, seeds in pairs):
        raise InputError("train needs a list of pairs, as in train([(image, seeds)])")
    return pairs


def _marked(
    image: Image, options: Options, seeds: Array, background: int | None, number: int
) -> tuple[Array | None, Array, list[int]]:
    """Return an image's mask, and what `strokes.numbered` gives for its seeds, on the host."""
    with device_of(image.values):
        inside, seeds = inputs.prepare(image, options)[1], to_host(seeds)
    inside = None if inside is None else to_host(inside)
    if background is not None:
        if (seeds == background).any():
            raise InputError(
                f"the seeds of image {number} already have the label {background}; give the "
                "background a number that is free"
            )
        seeds = np.where(seeds == 0, np.uint16(background), seeds)
        seeds = seeds if inside is None else seeds * inside
    try:
        ranks, seeded = strokes.numbered(seeds, inside)
    except InputError as error:
        raise InputError(f"image {number}: {error}") from error
    covered = np.count_nonzero(ranks) / (ranks.size if inside is None else inside.sum())
    if _DENSE < covered < 1 - _GAP and len(seeded) > 1:
        warn(
            f"the seeds of image {number} look like a label map, but {1 - covered:.0%} of it is 0, "
            "which means unknown; if 0 is a class, give it a label with --background (in Python, "
            "background=)"
        )
    return inside, ranks, seeded


def _scene(image: Image, inside: Array | None, seeds: Array) -> Scene:
    grid = image.grid
    if inside is not None:
        grid = grid.cropped(bounding_box(grid.view(inside)))
    return grid.scene(move(image.values, np), inside, seeds)


def _legend(pairs: Sequence[tuple[Maps, Map]]) -> dict[int, Entry]:
    """Join the names that came with the seeds. A name must have the same label in all of them."""
    entries = [pair for _, seeds in pairs for pair in getattr(seeds, "legend", {}).items()]
    legend = dict(reversed(entries))
    for label, entry in entries:
        if entry.name and legend[label].name and entry.name != legend[label].name:
            raise InputError(
                f"label {label} is {legend[label].name!r} in the seeds of one image and "
                f"{entry.name!r} in those of another; number the classes alike in all of them"
            )
    return legend
