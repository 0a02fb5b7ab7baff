"""Which classes a call asks for, and what became of them."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from gpuseg import checks
from gpuseg.arrays import Array, as_real_array, namespace, row_runs, to_host
from gpuseg.errors import InputError, warn
from gpuseg.model.fit import ClassModel
from gpuseg.model.gaussian import class_sums

_COLLAPSED = 0.5  # standard deviations of the noise between two means
_MOSTLY_ZERO = 0.5


class Classes(NamedTuple):
    values: list[int]
    """The label of each class."""
    means: Array | None
    """(classes, channels), if the caller gave them."""
    from_strokes: bool


def choose(labels: Any, channels: int, seeded: list[int] | None, priors: int | None) -> Classes:
    """Reconcile `labels`, the values of the seeds and the number of priors."""
    count, means = parse_labels(labels, channels)
    if priors is not None:
        if priors == 1:
            raise InputError("priors has one map; give one for each class, the background too")
        checks.integer(priors, "the number of priors", 2, checks.MAX_LABELS)
        if count not in (None, priors):
            raise InputError(f"labels asks for {count} classes, but priors has {priors} maps")
        count = priors
    if seeded is None:
        return Classes(list(range(1, (count or 2) + 1)), means, False)
    if count in (None, len(seeded)):
        if len(seeded) < 2:
            raise InputError(
                f"seeds mark only one class, {seeded[0]}; mark at least two, such as the object "
                "and its background"
            )
        return Classes(seeded, means, means is None)
    assert count is not None
    if (means is None and priors is None) or seeded[-1] > count:
        raise InputError(
            f"there are {count} classes, but seeds has the values {seeded}; mark every class, or "
            "leave labels out"
        )
    return Classes(list(range(1, count + 1)), means, False)  # the seeds correct some of them


def parse_labels(labels: Any, channels: int) -> tuple[int | None, Array | None]:
    """Return the number of classes, and their means if those are given."""
    if labels is None:
        return None, None
    if isinstance(labels, numbers.Number | str) or getattr(labels, "ndim", None) == 0:
        number = labels.item() if hasattr(labels, "item") else labels
        return checks.integer(number, "labels", 2, checks.MAX_LABELS), None
    means = to_host(as_real_array(labels, "labels")).astype(float)
    means = means[:, None] if means.ndim == 1 else means
    if means.ndim != 2 or means.shape[1] != channels:
        raise InputError(
            f"labels must be a number of classes, or their intensities with shape (classes, "
            f"{channels}) for an image with {channels} channel(s), not shape {np.shape(labels)}"
        )
    checks.integer(len(means), "the number of intensities in labels", 2, checks.MAX_LABELS)
    if not np.isfinite(means).all() or len(np.unique(means, axis=0)) < len(means):
        raise InputError(f"the intensities in labels must be finite and all different: {labels}")
    return len(means), means


def tally(classes: Array, values: Array | None, count: int) -> Array:
    """Return for each class its size and the sum of each channel: (count, 1 + channels).

    `classes` is `count` outside the mask.
    """
    xp = namespace(classes)
    sums = np.zeros((count + 1, 1 if values is None else 1 + len(values)))
    for rows in row_runs(classes.shape, 1 << 17 if xp is np else 1 << 24):
        index = classes[rows].ravel().astype(np.int64)
        sums[:, 0] += to_host(xp.bincount(index, minlength=count + 1))
        if values is not None:
            with np.errstate(invalid="ignore"):  # anything may lie outside the mask
                sums[:, 1:] += class_sums(
                    index, values[:, rows].reshape(len(values), -1), count + 1
                )
    return sums[:count]


def means_of(sums: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return sums[:, 1:] / sums[:, :1]


def warn_of_trouble(
    classes: Classes, model: ClassModel, sizes: Array, masked: bool, priors: bool = False
) -> None:
    """Say what a user should know of fitted classes before trusting the labels."""
    if not masked and model.zero_share > _MOSTLY_ZERO:
        warn(
            f"{model.zero_share:.0%} of the image is exactly zero, which takes one class; to leave "
            'it out, use --mask nonzero (in Python, mask="nonzero")'
        )
    if classes.means is not None or classes.from_strokes:
        return
    if empty := [value for value, size in zip(classes.values, sizes, strict=True) if not size]:
        warn(
            f"the class with label {' or '.join(map(str, empty))} is empty: the image may have "
            "fewer classes, or alpha be too large; if you know the intensities, give them as labels"
        )
    distances = model.classes.separation() + np.diag(np.full(len(sizes), np.inf))
    first, second = np.unravel_index(distances.argmin(), distances.shape)
    if not (empty or priors) and distances[first, second] < _COLLAPSED:
        warn(
            f"classes {classes.values[first]} and {classes.values[second]} have collapsed onto "
            "nearly the same intensity; try fewer labels"
        )
