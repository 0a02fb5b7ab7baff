"""White matter lesions from a T1 and a FLAIR scan, as a fourth class of the Potts model.

The tissues are those of the T1 scan. z is how far a voxel's FLAIR lies above the white matter's, in
robust standard deviations of the cortex, which is the brightest healthy tissue. Against white
matter, a lesion costs -gain (z - edge). It is possible only in the candidates: the connected
components of bright voxels that have a brighter core, and lie in the white matter of both the atlas
and the scan. A candidate is either lesion or white matter.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpuseg.base import blas
from gpuseg.base.arrays import Array, Booleans, Box, Floats, Integers, move, to_host
from gpuseg.base.errors import InputError
from gpuseg.energy.constraints import Constraints
from gpuseg.energy.costs import DeviceCosts
from gpuseg.imaging.scaling import BiasField, Scale, Scaling
from gpuseg.imaging.scene import Scene
from gpuseg.models.base import ClassRequest, FittedModel
from gpuseg.models.fractions import Fractions
from gpuseg.models.intensity.model import ClassModel, IntensityTerm, planes_in_unit
from gpuseg.presets.brain import adaptation, tissue_maps
from gpuseg.presets.brain.atlas import CSF, GREY, WHITE
from gpuseg.presets.brain.tissues import Tissues

LESION = 3
"""Its class."""

_WHITER = 0.12  # the step from grey to white matter, over that from CSF; about 0.5 in a T1 scan


@dataclass(frozen=True)
class LesionSettings:
    edge: float = 2.1
    core: float = 3.7
    """The z at a lesion's edge, and the least that it must reach."""
    gap: float = 1.7
    """Where the cortex itself has a higher z, that of every voxel is lowered by the excess."""
    halo: float = 0.3
    halo_mm: float = 2.5
    """A bright lesion's blur: the edge rises by this fraction of a near peak's z beyond `core`."""
    gain: float = 3.0
    """The nats for each unit of z."""
    white: float = 0.3
    mean_white: float = 0.6
    """The atlas's least probability of white matter in a candidate, and its least mean."""
    rim: float = 4.0
    ventricles: float = 20.0
    """The depths in mm from which there are lesions, and from which fluid is a ventricle."""
    surround: float = 0.65
    shell: float = 1.5
    """The least fraction of white matter in the tissue that lies so many mm around a candidate."""
    least_mm3: float = 5.0
    trust: float = 4.0
    """The weight of the T1 scan's tissues as priors of the FLAIR's."""


SETTINGS = LesionSettings()


class Contrasts(NamedTuple):
    """The channel of each."""

    t1: int
    flair: int

    def are_so(self, image: Array, tissues: Tissues) -> bool:
        """Tell whether they look as they should, given the atlas as it is registered to the T1."""
        csf, grey, white = tissues.medians[:, 0]
        if not csf < grey < white - _WHITER * (grey - csf):
            return False
        flair = tissues.head.lattice.pooled(image[self.flair])[tissues.box]
        sure = (tissues.posteriors[: WHITE + 1] > 0.75) & (tissues.depth > 2)
        if not sure.any(axis=(1, 2, 3)).all():
            return False
        csf, grey, white = (np.median(flair[where]) for where in sure)
        return bool(csf < min(grey, white) and white - grey < 2 * _WHITER * (grey - csf))


@dataclass(frozen=True, eq=False)
class LesionModel(FittedModel):
    contrasts: Contrasts
    tissues: ClassModel
    """Of the T1 scan alone."""
    planes: Floats
    candidates: Booleans
    threshold: float
    """The scaled FLAIR at which z is `edge`."""

    @classmethod
    @blas.single_threaded()
    def fit(
        cls, scene: Scene, box: Box, registered: Tissues, contrasts: Contrasts, bias: bool
    ) -> "LesionModel":
        assert scene.inside is not None
        t1, flair = (replace(scene, values=scene.values[k, None]) for k in contrasts)
        first = adaptation.fit_tissues(registered, t1, box, bias)
        classes = tissue_maps.likeliest(t1, first, registered.priors(box))
        scaling = _flair_scaling(flair, classes, bias)
        values = scaling.apply(flair)[0]
        cortex = values[classes == GREY][::3]
        if not cortex.size or not (classes == WHITE).any():
            raise InputError("the mask holds no grey or no white matter to compare lesions with")
        median = float(np.median(values[classes == WHITE][::3]))
        spread = 1.4826 * float(np.median(abs(cortex - np.median(cortex)))) or 1.0
        median = max(median, float(np.median(cortex)) - SETTINGS.gap * spread)
        z = (values - np.float32(median)) / np.float32(spread)
        candidates = _candidates(z, classes, _white_matter(registered, box), scene.spacing)

        healthy = replace(t1, inside=scene.inside & ~candidates)
        tissues = adaptation.fit_tissues(registered, healthy, box, bias)
        planes = np.zeros((4, 3))
        planes[:, [contrasts.t1, -1]] = tissues.planes[[CSF, GREY, WHITE, WHITE]]
        planes[LESION, contrasts.flair] = -SETTINGS.gain / spread
        planes[LESION, -1] += SETTINGS.gain * (SETTINGS.edge + median / spread)
        both = _joined([tissues.scaling, scaling][:: -1 if contrasts.t1 else 1])
        return cls(both, contrasts, tissues, planes, candidates, median + SETTINGS.edge * spread)

    def data_term(self, scene: Scene, request: ClassRequest) -> IntensityTerm:
        return IntensityTerm(self.scaling, self.planes)

    def constraints(self, scene: Scene, request: ClassRequest) -> Constraints:
        forbidden = {CSF: self.candidates, GREY: self.candidates, LESION: ~self.candidates}
        return Constraints(request.connected or (), forbidden=forbidden)

    def edge_scaling(self, scene: Scene) -> Scaling:
        return Scaling.robust(scene, self.field)

    def prior_weight(self, request: ClassRequest) -> float:
        return self.tissues.prior_weight(request)

    def warnings(self, request: ClassRequest, voxels: Integers, masked: bool) -> Iterator[str]:
        return iter(())

    def described(self) -> dict[str, Any]:
        origin, unit = (part[self.contrasts.flair] for part in self.scaling.scale)
        return {
            "kind": "lesions",
            "cost_planes": planes_in_unit(self.planes, self.scaling.scale).tolist(),
            "flair_channel": self.contrasts.flair,
            "flair_threshold": float(origin + unit * self.threshold),
        }

    def fractions(self, scene: Scene, request: ClassRequest) -> Fractions:
        return _FilledFractions(self.tissues.scaling, 4, self.tissues.centres, self)


@dataclass(frozen=True)
class _FilledFractions(Fractions):
    model: LesionModel

    def estimate(
        self, _: DeviceCosts, scene: Scene, classes: Array, copy: Array
    ) -> tuple[Array, list[float]]:
        """A lesion fills its voxels. The sums are those of the filled brain: it is white matter."""
        t1, classes = self.model.contrasts.t1, to_host(copy)
        scan, lesion = replace(scene, values=scene.values[t1 : t1 + 1]).on_host(), classes == LESION
        assert scan.inside is not None
        healthy = replace(scan, inside=scan.inside & ~lesion)
        tissues = tissue_maps.of_classes(healthy, self.model.tissues, np.minimum(classes, 3))
        maps = np.concatenate([tissues, lesion[None]], dtype=np.float32)
        sums = maps.reshape(4, -1).sum(axis=1, dtype=float)
        sums[WHITE] += sums[LESION]
        return move(maps, scene.xp), sums.tolist()


def filled_fractions(
    model: LesionModel, scene: Scene, priors: Array, fractions: Array | None
) -> Floats:
    """Return those of the three tissues, with the lesions as white matter."""
    if fractions is None:
        t1 = replace(scene, values=scene.values[model.contrasts.t1, None]).on_host()
        classes = np.where(model.candidates, 3, tissue_maps.likeliest(t1, model.tissues, priors))
        healthy = tissue_maps.of_classes(replace(t1, inside=classes < 3), model.tissues, classes)
        fractions = np.concatenate([healthy, model.candidates[None]], dtype=np.float32)
    csf, grey, white, lesion = to_host(fractions)
    return np.array([csf, grey, white + lesion])


def numbered(lesion: Booleans) -> tuple[Integers, int]:
    """Number the lesions. Voxels belong together if they share a face, an edge or a corner."""
    from scipy import ndimage

    return ndimage.label(lesion, np.ones((3, 3, 3)))


def _flair_scaling(flair: Scene, classes: Integers, bias: bool) -> Scaling:
    """Its bias field is fitted to the T1 scan's tissues, which it could not tell apart alone."""
    priors = np.equal.outer(np.arange(3, dtype=np.uint8), classes).view(np.uint8)
    request = ClassRequest([1, 2, 3], bias=bias, prior_trust=SETTINGS.trust, anchor=2.0)
    return ClassModel.fit(replace(flair, priors=priors, seeds=None), request).scaling


def _joined(channels: list[Scaling]) -> Scaling:
    scale = Scale(*np.concatenate([np.array(channel.scale) for channel in channels], axis=1))
    fields = [channel.field for channel in channels if channel.field is not None]
    if len(fields) < len(channels):
        return Scaling(scale)
    limits = min(field.limits[0] for field in fields), max(field.limits[1] for field in fields)
    coefficients = np.concatenate([field.coefficients for field in fields])
    return Scaling(scale, BiasField(fields[0].shape, coefficients, limits))


def _white_matter(registered: Tissues, box: Box) -> Floats:
    """The ventricles count as white matter, as the lesions along them draw the atlas's outwards."""
    white = registered.maps[WHITE] + registered.maps[CSF] * (registered.depth > SETTINGS.ventricles)
    return registered.spread((white * (registered.depth > SETTINGS.rim))[None], box)[0]


def _candidates(
    z: Floats, classes: Integers, prior: Floats, spacing: tuple[float, ...]
) -> Booleans:
    from scipy import ndimage

    z = z * (classes < 3)
    peaks = ndimage.maximum_filter(z, [2 * round(SETTINGS.halo_mm / side) + 1 for side in spacing])
    bright = z > SETTINGS.edge + SETTINGS.halo * np.maximum(peaks - SETTINGS.core, 0)
    bright &= prior > SETTINGS.white
    components, count = ndimage.label(bright)
    index = np.flatnonzero(bright)
    numbers, places = components.take(index), np.array(np.unravel_index(index, z.shape))
    around = np.zeros(4 * (count + 1))
    for (axis, side), way in itertools.product(enumerate(spacing), (1, -1)):
        beside = places.copy()
        beside[axis] += way * max(1, round(SETTINGS.shell / side))
        others = np.ravel_multi_index(tuple(beside), z.shape, "clip")
        areas = ~bright.take(others) / side
        around += np.bincount(4 * numbers + classes.take(others), areas, len(around))
    _, grey, white, _ = around.reshape(-1, 4).T
    is_kept = white > SETTINGS.surround * (grey + white)
    is_kept &= np.bincount(numbers, z.take(index) > SETTINGS.core, count + 1) > 0
    is_kept &= np.bincount(numbers, prior.take(index) - SETTINGS.mean_white, count + 1) > 0
    is_kept &= np.bincount(numbers, minlength=count + 1) * np.prod(spacing) >= SETTINGS.least_mm3
    return is_kept[components]
