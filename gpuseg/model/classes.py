"""Work out which classes a call asks for, from its labels, seeds and priors."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuseg.base import checks, defaults
from gpuseg.base.arrays import Floats, as_real_array, to_host
from gpuseg.base.errors import InputError


@dataclass(frozen=True)
class ClassRequest:
    """What the caller says of the classes."""

    values: list[int]
    """The label of each class."""
    means: Floats | None = None
    """(classes, channels), in the image's unit, if the caller gave them."""
    from_strokes: bool = False
    """Whether the seeds say what the classes look like, and not only where they are."""
    bias: bool = False
    prior_weight: float = defaults.PRIOR_WEIGHT
    prior_trust: float | None = None
    """A factor on `prior_weight` for priors of known quality. By default the noise decides it."""
    anchor: float | None = None
    """For a registered atlas: the factor by which a class's prior must exceed the others for a
    voxel to count as a sample of it. The class means are then those of these samples."""
    connected: tuple[int, ...] | None = None
    """The classes that are one object for each stroke. None leaves that to the strokes."""
    pretrained: bool = False
    """Whether a fit to strokes also uses the features of a pretrained network."""

    @property
    def count(self) -> int:
        return len(self.values)


def choose(
    labels: Any, channels: int, seeded: list[int] | None, priors: int | None
) -> ClassRequest:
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
        return ClassRequest(list(range(1, (count or 2) + 1)), means, False)
    if count in (None, len(seeded)):
        if len(seeded) < 2:
            raise InputError(
                f"seeds mark only one class, {seeded[0]}; mark at least two, such as the object "
                "and its background"
            )
        return ClassRequest(seeded, means, means is None)
    assert count is not None
    if (means is None and priors is None) or seeded[-1] > count:
        raise InputError(
            f"there are {count} classes, but seeds has the values {seeded}; mark every class, or "
            "leave labels out"
        )
    return ClassRequest(list(range(1, count + 1)), means, False)  # the seeds correct some of them


def of_model(labels: list[int], seeded: list[int] | None, priors: int | None) -> ClassRequest:
    """Return the classes of a fitted model. Seeds only correct its result."""
    if priors not in (None, len(labels)):
        raise InputError(f"the model has {len(labels)} classes, but priors has {priors} maps")
    if unknown := set(seeded or ()) - set(labels):
        raise InputError(f"seeds has the value {min(unknown)}, but the model's labels are {labels}")
    return ClassRequest(labels)


def parse_connected(connected: Any, values: list[int], every: list[int]) -> tuple[int, ...]:
    """Return the classes that `connected` names. Their labels are `values`; True means `every`."""
    if isinstance(connected, bool | np.bool_):
        connected = every if connected else []
    labels = np.atleast_1d(to_host(as_real_array(connected, "connected"))).tolist()
    if wrong := [label for label in labels if label not in values]:
        raise InputError(
            f"connected must be True, False or a list of the labels {values}, but has {wrong[0]}"
        )
    return tuple(sorted({values.index(label) for label in labels}))


def parse_labels(labels: Any, channels: int) -> tuple[int | None, Floats | None]:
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
