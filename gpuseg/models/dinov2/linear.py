"""What the classifiers on pretrained features share."""

import numpy as np

from gpuseg.base.arrays import Booleans, Floats
from gpuseg.models.classifier import discriminant
from gpuseg.models.classifier.discriminant import Standardisation
from gpuseg.models.dinov2.settings import SETTINGS


def thinned(count: int, groups: int) -> Booleans:
    """Choose evenly among the marked voxels of one of so many classes, or classes and images."""
    return np.arange(count) % (1 + count // max(100, SETTINGS.examples // groups)) == 0


def standardised(examples: list[Floats]) -> tuple[list[Floats], Standardisation]:
    """Each class has (features, n). Nothing is clipped, so that the scores stay linear."""
    standardisation = Standardisation.of(np.hstack(examples))
    mean, deviation = np.array(standardisation, np.float32)[..., None]
    return [(example - mean) / deviation for example in examples], standardisation


def for_raw(planes: Floats, standardisation: Standardisation) -> Floats:
    """Return the planes that give the same scores on features that are not standardised."""
    slopes = planes[:, :-1] / standardisation.deviation
    return np.column_stack([slopes, planes[:, -1] - slopes @ standardisation.mean])


def costs(scores: Floats, weight: float, floor: float) -> Floats:
    return -weight * np.log(discriminant.probabilities(scores) + floor)
