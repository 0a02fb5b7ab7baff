"""The outlier class: hot pixels, impulse noise, saturated patches and the rim of a loose mask.

A class of far intensities may just as well be rare and real, such as beads or a tumour. So it
counts as outliers only if no optics could have made it, and the rest has a use for its label.
"""

from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Booleans, Floats, Integers
from gpuseg.model.intensity.parameters import Classes, Diagnostics
from gpuseg.model.intensity.sample import Sample
from gpuseg.model.intensity.settings import Settings

_SPIKES = 0.35  # of a hot line, only the voxels that are sampled across it show as spikes
_SATURATED = 0.9
_AT_RIM = 0.55
_MERGED = 0.5


class Suspects(NamedTuple):
    limits: Floats
    """(2, channels): the intensities in the image's unit beyond which a voxel is an outlier."""
    first: int
    """The index of a class beyond them."""
    are_artefacts: bool


def suspects(
    sample: Sample, classes: Classes, labels: Integers, settings: Settings
) -> Suspects | None:
    """Find the classes that lie far beyond the bulk of the image."""
    behind, ahead = sample.pairs.swapaxes(0, 1)
    medians = sample.raw.clip(np.minimum(behind, ahead), np.maximum(behind, ahead))
    ends = np.quantile(medians, [settings.bulk_tail, 1 - settings.bulk_tail], axis=1)
    low, high = ends + settings.fence * np.ptp(ends, axis=0) * [[-1], [1]]
    far = np.flatnonzero(((classes.means < low) | (classes.means > high)).any(axis=1))
    members: Booleans = np.isin(labels, far)
    if not members.any() or not np.ptp(ends, axis=0).any():
        return None

    def excess(values: Floats) -> Floats:
        own = values[:, members]
        return abs(own - own.clip(*ends[..., None])).max(axis=0)

    own = excess(sample.raw)
    is_spike = np.maximum(excess(behind), excess(ahead)) < settings.spike * own
    are_artefacts = is_spike.mean() > _SPIKES or np.mean(own == own.max()) > _SATURATED
    return Suspects(sample.scale.restore(np.array([low, high])), int(far[0]), bool(are_artefacts))


def may_be_rim(found: Diagnostics, labels: Integers) -> bool:
    """Tell whether what a loose mask lets in may have taken a class, so that two others merged."""
    largest = np.bincount(labels).max() / len(labels)
    return len(found.rim) > 2 and max(found.rim) > _AT_RIM and largest > _MERGED
