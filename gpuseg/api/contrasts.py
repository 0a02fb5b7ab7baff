"""Read several contrasts of a head, and register the further ones to the first."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuseg.api import images
from gpuseg.api.images import Image
from gpuseg.base.arrays import Array, Booleans, Floats, move, to_host
from gpuseg.base.errors import InputError, warn
from gpuseg.io.geometry import placement, resampling
from gpuseg.presets.brain import motion

_THINNEST = 8  # voxels; a thinner slab cannot be registered


def read(image: Any, channel_axis: Any, spacing: Any, tolerance: float) -> Image:
    """Those that lie on the grid of the first, and have not moved, stay as they are."""
    given = image if isinstance(image, list | tuple) else ()
    volumes = [volume for item in given if (volume := images.as_volume(item, "image"))]
    apart = [volume for volume in volumes[1:] if _lies_apart(volume, volumes[0])]
    if volumes and len(volumes) == len(given):
        first = volumes[0]
        blank = np.zeros((1, 1, *first.geometry.shape), np.float32)
        image = [
            replace(v, data=blank.repeat(len(v.channels()), 1), geometry=first.geometry, valid=None)
            if v in apart
            else v
            for v in volumes
        ]
    joined = replace(Image.read(image, channel_axis), spacing=spacing)
    if len(joined.values) == 1 or not _is_a_volume(joined):
        if apart:
            raise placement.another_grid(apart[0].geometry, joined.geometry, apart[0].name)
        return joined

    values, world = to_host(joined.values), joined.grid.world
    owners = [(v, k) for v in volumes for k in range(len(v.channels()))]
    reference, valid, movements = motion.Scan.of(values[0], world), joined.valid, []
    for k in range(1, len(values)):
        source, affine, has_data, name = values[k], world, None, f"channel {k + 1}"
        if is_apart := bool(owners and owners[k][0] in apart):
            volume, channel = owners[k]
            source, has_data, name = volume.channels()[channel], volume.valid, volume.name
            affine = (
                world @ np.linalg.inv(joined.geometry.placement(())) @ volume.geometry.placement(())
            )
        found = _checked(
            motion.find_motion(reference, motion.Scan.of(source, affine), tolerance), name, is_apart
        )
        movements.append(
            {"mm": found.mm, "degrees": found.degrees, "moved": not found.is_negligible}
        )
        if is_apart or not found.is_negligible:
            to_source = np.linalg.solve(
                affine, world if found.is_negligible else found.matrix @ world
            )
            values = values.astype(np.result_type(values.dtype, np.float32))  # a copy
            values[k], covered = _resampled(source, has_data, to_source, joined)
            valid = covered if valid is None else valid & covered
    if not apart and not any(movement["moved"] for movement in movements):
        return replace(joined, choice={"motion": movements})
    return replace(
        joined, values=move(values, joined.grid.xp), valid=valid, choice={"motion": movements}
    )


def _lies_apart(volume: Any, first: Any) -> bool:
    """Tell whether a scan has a grid of its own, which its header places."""
    place, both = placement.find(volume.geometry, first.geometry), (volume, first)
    is_placed = all(v.geometry.is_oriented and len(v.geometry.shape) == 3 for v in both)
    return is_placed and min(volume.geometry.shape) > 1 and not (place and place.covers)


def _is_a_volume(image: Image) -> bool:
    steps = image.grid.known_steps
    return steps is not None and len(steps) == 3 and min(image.geometry.shape) >= _THINNEST


def _checked(found: motion.Motion, name: str, is_apart: bool) -> motion.Motion:
    if found.information >= motion.SETTINGS.least_information:
        return found
    cause = f"{name} cannot be registered to the first scan, as they have almost nothing in common"
    if is_apart:
        raise InputError(f"{cause}; check that both show the same head")
    warn(f"{cause}; it is used as it lies")
    return found._replace(is_negligible=True)


def _resampled(
    source: Array, valid: Booleans | None, matrix: Floats, target: Image
) -> tuple[Floats, Booleans]:
    values = resampling.sampled(source.astype(np.float32), matrix, target.geometry, nearest=False)
    has_data = np.ones(source.shape, bool) if valid is None else valid
    return values, resampling.covered_by(has_data, matrix, target.geometry)
