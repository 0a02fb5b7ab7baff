"""Spatial normalisation: the finer registration for structures and for template space.

It starts from `deformation`, and compares intensities, in which the thalamus and the putamen have
borders that three tissue classes do not show. F is the scan's best channel, mapped so that its
tissues have the brightness of the template M. Each step s of the demons algorithm is composed with
the transform, T(x) <- T(x + s(x)), so that large changes, as at wide ventricles, do not fold [1].

[1] T. Vercauteren, X. Pennec, A. Perchant and N. Ayache, "Diffeomorphic demons: efficient
    non-parametric image registration", NeuroImage 45(1), 2009.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from gpuseg.base import blas
from gpuseg.base.arrays import Booleans, Floats, extent
from gpuseg.imaging import filters
from gpuseg.presets.brain import atlas, template
from gpuseg.presets.brain.deformation import Deformation, gradient, volume_changes
from gpuseg.presets.brain.tissues import Tissues


@dataclass(frozen=True)
class NormalisationSettings:
    """Lengths are in mm."""

    rounds: tuple[tuple[float, float], ...] = ((6.0, 30.0), (4.0, 6.0), (3.0, 3.0))
    """For each, the smoothing of the steps, and that of the local mean of F - M.

    That mean is taken away, as a structure's brightness differs between scanners. The first round
    keeps most of it, or it could not find the wall of a wide ventricle.
    """
    steps: int = 8
    """In each round."""
    elastic: float = 2.2
    """The smoothing of the displacement after each step."""
    damping: float = 4e-4
    """The squared slope of the brightness, for each mm, below which little moves."""
    longest: float = 1.5
    """The longest step along an axis."""
    least_volume: float = 0.05
    """The least Jacobian determinant, relative to the median."""


SETTINGS = NormalisationSettings()


@blas.single_threaded()
def normalise(tissues: Tissues, inside: Booleans) -> Deformation:
    """Refine the deformation, given the brain mask on the image's grid."""
    deformation, head = tissues.deformation, tissues.head
    moving, levels = _template()
    known, steps = head.known[tissues.box], head.steps
    fixed = _like_template(tissues, levels) - levels[atlas.CSF]
    fixed = fixed * head.lattice.pooled(inside)[tissues.box] + levels[atlas.CSF]
    places, sides = deformation.places, steps * deformation.strides
    nodes = [np.arange(n) * k for n, k in zip(places.shape[1:], deformation.strides, strict=True)]
    for fluid, local in np.repeat(SETTINGS.rounds, SETTINGS.steps, axis=0):
        warped = moving.take(template.index(deformation.dense(places)))
        difference = (fixed - warped) * known
        difference -= filters.smoothed(difference, local / steps)
        slopes = gradient(fixed + warped, 2 * steps) * known
        fields = np.concatenate([slopes * difference, (slopes * slopes).sum(0)[None]])
        down = map(filters.gaussian, extent(tissues.box), fluid / steps, nodes)
        fields = filters.along_axes(fields, [*down])
        step = fields[:3] / (fields[3] / 2 + np.float32(SETTINGS.damping))
        step = step.clip(-SETTINGS.longest, SETTINGS.longest)
        places = places + (gradient(places, sides) * step[:, None]).sum(axis=0)
        places = _relaxed(places, deformation.places, SETTINGS.elastic / sides)
    least = SETTINGS.least_volume * np.median(volume_changes(deformation.places, sides))
    while (folds := volume_changes(places, sides) / least < 1).any():
        near = filters.smoothed(folds, np.ones(3)) > 1e-4
        places = np.where(near, _relaxed(places, deformation.places, np.ones(3)), places)
        places += np.float32(0.01) * (deformation.places - places)
    return replace(deformation, places=places)


def _relaxed(places: Floats, start: Floats, sigmas: Floats) -> Floats:
    return start + filters.smoothed(places - start, sigmas)


def _like_template(tissues: Tissues, levels: Floats) -> Floats:
    """Map the intensities linearly between those of the tissues."""
    channel = int(tissues.separations.argmax())
    medians, values = tissues.medians[:, channel], tissues.corrected[channel]
    if not tissues.separations[channel]:  # no such map exists, as in FLAIR
        return np.tensordot(levels, tissues.posteriors[atlas.BRAIN], 1)
    order = np.argsort(medians)
    return np.interp(values, medians[order], levels[order]).astype(np.float32)


@cache
def _template() -> tuple[Floats, Floats]:
    """Return the template at 1 mm, and the brightness of its CSF, grey and white matter."""
    t1, (grey, white), depth = template.t1(), template.tissues(), template.depth()
    pure = (fraction[depth > 2] > 0.75 for fraction in (1 - grey - white, grey, white))
    levels = np.array([np.median(t1[depth > 2][is_pure]) for is_pure in pure])
    finer = [filters.linear(size, np.arange(2 * size - 1) / 2) for size in t1.shape]
    return filters.along_axes(t1.clip(levels[0], levels[2]), finer), levels
