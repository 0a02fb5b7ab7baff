"""What a preset is given, and what it returns. The pipeline knows no more of anatomy than this."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpuseg.base.arrays import Array, Booleans, Box, Floats, Integers, contiguous, to_host
from gpuseg.base.errors import InputError
from gpuseg.base.inspection import all_finite
from gpuseg.model.intensity.parameters import Diagnostics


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

    def channel(self, index: int = 0) -> Array:
        """Return one channel on the host, with zeros in place of NaN and infinity."""
        image = contiguous(to_host(self.values[index]))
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


class Found(NamedTuple):
    """What a segmentation into the preset's classes gave."""

    voxels: Integers
    means: Floats
    diagnostics: Diagnostics | None


@dataclass(frozen=True)
class Prepared:
    mask: Booleans | None = None
    """What is to be segmented, within any mask of the caller's."""
    priors: Priors | None = None
    measurements: Mapping[str, Any] = field(default_factory=dict)
    """Further entries of the report."""
    warnings: tuple[str, ...] = ()
    """They hold whatever the classes are."""
    check: Callable[[Found], Iterable[str]] = lambda _: ()
    """Gives warnings on the finished result."""


@dataclass(frozen=True)
class Preset:
    """With the defaults, it stands for having no preset."""

    name: str | None = None
    prepare: Callable[[Scan], Prepared] = lambda _: Prepared()
    labels: Any = None
    names: tuple[str, ...] | None = None
    bias: bool = False
    fractions: bool = False
