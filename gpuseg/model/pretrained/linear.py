"""What the classifiers on pretrained features share."""

import numpy as np

from gpuseg.base.arrays import Booleans, Floats
from gpuseg.model.classifier import discriminant
from gpuseg.model.classifier.discriminant import Standardisation
from gpuseg.model.pretrained.settings import SETTINGS


def thinned(count: int, groups: int) -> Booleans:
    """Choose evenly among the marked voxels of one of so many classes, or classes and images."""
    return np.arange(count) % (1 + count // max(100, SETTINGS.examples // groups)) == 0


def standardised(examples: list[Floats]) -> tuple[list[Floats], Standardisation]:
    """Each class has (features, n). Nothing is clipped, so that the scores stay linear."""
    found = Standardisation.of(np.hstack(examples))
    mean, deviation = np.array(found, np.float32)[..., None]
    return [(own - mean) / deviation for own in examples], found


def for_raw(planes: Floats, standardisation: Standardisation) -> Floats:
    """Return the planes that give the same scores on features that are not standardised."""
    slopes = planes[:, :-1] / standardisation.deviation
    return np.column_stack([slopes, planes[:, -1] - slopes @ standardisation.mean])


def costs(scores: Floats, weight: float, floor: float) -> Floats:
    return -weight * np.log(discriminant.probabilities(scores) + floor)
