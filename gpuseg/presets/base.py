"""What a preset is given, and what it returns. The pipeline knows no more of anatomy than this."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuseg.base.arrays import Array, Booleans, Box, Floats, Integers, contiguous, to_host
from gpuseg.base.errors import InputError
from gpuseg.base.inspection import all_finite
from gpuseg.model.anatomy.space import TemplateSpace
from gpuseg.model.classes import ClassRequest
from gpuseg.model.fitted import FittedModel
from gpuseg.model.scene import Scene


@dataclass(frozen=True)
class Scan:
    """An image on either device, in the layout that is solved."""

    values: Array
    """(channels, *grid)."""
    mask: Array | None
    """The caller's."""
    spacing: tuple[float, ...] | None
    is_oriented: bool
    """Whether the axes are known to be in RAS order."""
    voxel_ml: float | None
    lesion: Array | None = None
    diameter: float | None = None

    def on_host(self) -> Array:
        """Return the values, with zeros in place of NaN and infinity."""
        image = contiguous(to_host(self.values))
        return image if all_finite(image) else np.nan_to_num(image, posinf=0, neginf=0)

    def require_spacing(self, preset: str) -> tuple[float, ...]:
        if self.spacing is None:
            raise InputError(
                f'preset="{preset}" needs the voxel size in mm; pass a nibabel image, or give it '
                "with --spacing (in Python, spacing=)"
            )
        return self.spacing


class Priors(NamedTuple):
    """A map for each of the preset's classes."""

    within: Callable[[Box], Array]
    """Gives (classes, *box) on the host."""
    trust: float
    """A factor on the caller's `prior_weight`."""
    anchor: float
    """As in `ClassRequest`."""


class Repair(NamedTuple):
    """A box of the image, as it is to be segmented."""

    values: Floats
    """(channels, *box), less `Prepared.offset`."""
    unfit: Booleans
    """The voxels that the classes are not fitted to."""


class Found(NamedTuple):
    """A finished segmentation."""

    scene: Scene
    box: Box
    """The place of the scene in the scan."""
    classes: Array
    """The class of each of its voxels, and their number outside the mask."""
    voxels: Integers
    model: FittedModel


class Review(NamedTuple):
    measurements: Mapping[str, Any] = {}
    """Further entries of the report."""
    warnings: Sequence[str] = ()
    objects: Integers | None = None
    """On the scene: 0, and a number for each object."""


@dataclass(frozen=True)
class Prepared:
    mask: Booleans | None = None
    """What is to be segmented, within any mask of the caller's."""
    priors: Priors | None = None
    repair: Callable[[Scene, Box], Repair] | None = None
    """It is given the scene on the host, and its place in the scan."""
    offset: Floats | None = None
    """The intensity that means no signal in each channel, unless that is 0."""
    review: Callable[[Found], Review] = lambda _: Review()
    fit: Callable[[Scene, Box, ClassRequest], FittedModel] | None = None
    """For a preset with `classes`. It is given the scene on the host, and its place in the scan."""
    space: TemplateSpace | None = None


@dataclass(frozen=True)
class Preset:
    """With the defaults, it stands for having no preset."""

    name: str | None = None
    prepare: Callable[[Scan], Prepared] = lambda _: Prepared()
    labels: Any = None
    names: tuple[str, ...] | None = None
    bias: bool = False
    fractions: bool = False
    is_of_brains: bool = False
    """Whether it takes a lesion mask, and gives a brain mask and a transform to the template."""
    classes: Mapping[int, str] | None = None
    """The colour of each label, if the preset has a model of its own and its classes are fixed."""
