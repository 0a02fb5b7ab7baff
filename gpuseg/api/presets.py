"""Presets: the arguments, and the mask, that suit one kind of scan."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuseg.api.inputs import Grid
from gpuseg.base import checks, defaults
from gpuseg.base.arrays import Array, Integers, all_finite, contiguous, move, to_host
from gpuseg.base.errors import InputError
from gpuseg.model.anatomy import body, brain
from gpuseg.model.intensity.parameters import IntensityModel

_BRAIN_ML = (800, 2100)
_MOST_FLUID = 0.4
_LEAST_TISSUE = 0.2


@dataclass(frozen=True)
class Preset:
    """No preset at all, and the base of the others."""

    labels: Any = None
    names: tuple[str, ...] | None = None
    bias: bool = False
    fractions: bool = False

    def region(self, grid: Grid, values: Array, mask: Array | None) -> Array | None:
        """Return what to segment, on the stored grid: the caller's `mask`, if there is one."""
        return mask

    def doubts(
        self, model: IntensityModel, voxels: Integers, grid: Grid, masked: bool
    ) -> Iterator[str]:
        """Yield warnings on a result that has the preset's classes."""
        return iter(())


class _Brain(Preset):
    def region(self, grid: Grid, values: Array, mask: Array | None) -> Array | None:
        if mask is not None:
            return mask
        found = brain.brain_mask(
            _volume(grid, values, "brain"), grid.steps, grid.geometry.is_oriented
        )
        return grid.restored(move(found[None], grid.xp), False)[0]

    def doubts(
        self, model: IntensityModel, voxels: Integers, grid: Grid, masked: bool
    ) -> Iterator[str]:
        volume, shares = voxels.sum() * (grid.voxel_ml or 0), voxels / voxels.sum()
        if not masked and not _BRAIN_ML[0] < volume < _BRAIN_ML[1]:
            yield (
                f"the brain that was found has {volume:.0f} mL, which is implausible for a whole "
                "adult one; look at the preview, check the voxel size, or give a mask"
            )
        _, grey, white = model.diagnostics.rim
        if white > grey:
            yield (
                "the contrast is not T1's: the brightest class lies nearer the surface than the "
                "middle one, so the labels are not CSF, grey and white; give the T1 scan first"
            )
        elif shares[0] > _MOST_FLUID or shares[1:].min() < _LEAST_TISSUE:
            yield (
                f"CSF, grey and white have {', '.join(f'{share:.0%}' for share in shares)} of the "
                "brain, which is implausible; check that the contrast is T1's, and the mask"
            )


class _Ct(Preset):
    def region(self, grid: Grid, values: Array, mask: Array | None) -> Array | None:
        if len(values) > 1:
            raise InputError(
                f'preset="ct" needs one channel of Hounsfield units, not {len(values)}'
            )
        if mask is not None:
            return mask & move(body.check_hounsfield(_finite(to_host(values[0]))), grid.xp)
        image, steps = _volume(grid, values, "ct"), grid.steps
        if image.ndim == 2:
            found = body.patient_mask(image[..., None], (*steps, max(steps)), 2)[..., 0]
        else:
            thickest = max(range(3), key=lambda axis: (round(steps[axis], 2), -image.shape[axis]))
            found = body.patient_mask(image, steps, 2 if grid.geometry.is_oriented else thickest)
        return grid.restored(move(found[None], grid.xp), False)[0]


_PRESETS = {
    "brain": _Brain(3, ("CSF", "GM", "WM"), bias=True, fractions=True),
    "ct": _Ct((-1000, -100, 40, 400), ("air", "fat", "soft_tissue", "bone")),
}


def named(name: object) -> Preset:
    return Preset() if name is None else _PRESETS[checks.choice(name, "preset", defaults.PRESETS)]


def _volume(grid: Grid, values: Array, name: str) -> Array:
    """Return the first channel on the host, in the layout that is solved."""
    if grid.spacing is None:
        raise InputError(
            f'preset="{name}" needs the voxel size in mm; pass a nibabel image, or give it with '
            "--spacing (in Python, spacing=)"
        )
    if name == "brain" and len(grid.steps) < 3:
        raise InputError('preset="brain" finds the brain only in a volume; give a slice a mask')
    return _finite(contiguous(to_host(grid.view(values[0]))))


def _finite(image: Array) -> Array:
    return image if all_finite(image) else np.nan_to_num(image, posinf=0, neginf=0)
