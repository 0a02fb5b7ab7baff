"""Spatial normalisation: the finer registration for structures and for template space.

It starts from `deformation`, and compares intensities, in which the thalamus and the putamen have
borders that three tissue classes do not show. F is the scan's best channel, mapped so that its
tissues have the brightness of the template M.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from gpuseg.base import blas
from gpuseg.base.arrays import Booleans, Floats
from gpuseg.presets.brain import atlas, template
from gpuseg.presets.brain.deformation import Deformation
from gpuseg.presets.brain.demons import Demons, Moving, Round
from gpuseg.presets.brain.tissues import Tissues


@dataclass(frozen=True)
class NormalisationSettings:
    """Lengths are in mm."""

    rounds: tuple[Round, ...] = (Round(8, 6, 1.5, 30), Round(8, 4, 1.5, 6), Round(8, 3, 1.5, 3))
    """The local mean of F - M is taken away, as a structure's brightness differs between scanners.

    The first round keeps most of it, or it could not find the wall of a wide ventricle. Only
    the last compares the images between the nodes too.
    """
    least_volume: float = 0.05
    """The least Jacobian determinant, relative to the median."""


SETTINGS = NormalisationSettings()


@blas.single_threaded()
def normalise(tissues: Tissues, inside: Booleans, backend: str = "cpu") -> Deformation:
    """Refine the deformation, given the brain mask on the image's grid."""
    deformation, head = tissues.deformation, tissues.head
    moving, levels = _template()
    fixed = _like_template(tissues, levels) - levels[atlas.CSF]
    fixed = fixed * head.lattice.pooled(inside)[tissues.box] + levels[atlas.CSF]

    places, strides, known = deformation.places, deformation.strides, head.known[tissues.box]
    axes = zip(places.shape[1:], strides, known.shape, strict=True)
    nodes: Any = np.ix_(*(np.minimum(np.arange(count) * n, size - 1) for count, n, size in axes))
    demons = Demons(places, known, head.steps, strides, moving, backend=backend)
    rough = replace(demons, known=known[nodes], spacing=demons.sides, strides=(1, 1, 1))
    for settings in SETTINGS.rounds[:-1]:
        places = rough.run(places, fixed[nodes], settings)
    places = demons.run(places, fixed, SETTINGS.rounds[-1])
    return replace(deformation, places=demons.unfolded(places, SETTINGS.least_volume))


def _like_template(tissues: Tissues, levels: Floats) -> Floats:
    """Map the intensities linearly between those of the tissues."""
    channel = int(tissues.separations.argmax())
    medians, values = tissues.medians[:, channel], tissues.corrected[channel]
    if not tissues.separations[channel]:  # no such map exists, as in FLAIR
        return np.tensordot(levels, tissues.posteriors[atlas.BRAIN], 1)
    order = np.argsort(medians)
    return np.interp(values, medians[order], levels[order]).astype(np.float32)


@cache
def _template() -> tuple[Moving, Floats]:
    """Return the template at 1 mm, and the brightness of its CSF, grey and white matter."""
    stored, deep = template.load(), template.depth() > 2
    t1, grey, white = (stored[name][deep].astype(np.int16) for name in ("t1", "grey", "white"))
    pure = (fraction > 0.75 * 255 for fraction in (255 - grey - white, grey, white))
    levels = np.array([np.median(t1[is_pure]) for is_pure in pure], np.uint8)
    unit = 1 / float(np.median(stored["t1"][stored["white"] > 230]))
    image = Moving(stored["t1"].clip(levels[0], levels[2]), unit, template.VOXEL_MM, fineness=2)
    return image, levels * np.float32(unit)
