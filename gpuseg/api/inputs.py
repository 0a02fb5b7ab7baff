"""From the caller's image and options to a scene, and the classes that are wanted of it."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuseg import presets
from gpuseg.api import boxes, images, maps, models, strokes
from gpuseg.api.images import Image
from gpuseg.api.options import Options
from gpuseg.base import masks, memory
from gpuseg.base.arguments import Maps
from gpuseg.base.arrays import Array, move, to_host
from gpuseg.base.errors import InputError, warn
from gpuseg.base.inspection import bounding_box, extremes
from gpuseg.imaging.scene import Grid, Scene
from gpuseg.models.base import ClassRequest, parse_connected
from gpuseg.presets.base import Preset

_UNSCANNED = 0.01


def read(image: Maps, options: Options) -> Image:
    """Check the image, and that it suits the options."""
    further = (options.of_presets[name] for name in presets.MAPS)
    given = image, options.mask, options.seeds, options.priors, *further
    files = images.files_of(*given) + models.files_of(options.model)
    if (tolerance := options.preset_type.motion_mm) is not None:
        from gpuseg.api import contrasts

        checked = contrasts.read(image, options.channel_axis, options.spacing, tolerance)
    else:
        checked = Image.read(image, options.channel_axis)
    checked = replace(checked, spacing=options.spacing, files=files)
    images.warn_of_axis_order(*given)
    checked = checked.with_channels(options.channels_of(checked.names, checked.name))
    shape, grid = checked.values.shape, checked.grid
    is_like_rgb = len(shape) == 4 and shape[0] == 1 and shape[3] in (3, 4) and min(shape[1:3]) > 31
    if is_like_rgb and checked.values.dtype == np.uint8 and grid.spacing is None:
        warn("image is taken as a volume; for a colour picture, pass channel_axis=-1")
    options.check_image(len(checked.values), grid)
    return checked


def prepare(image: Image, options: Options) -> tuple[Preset, Array | None]:
    """Let the preset look at the image. Also returns the voxels to segment, on the stored grid.

    Those are within the mask and the preset's, and are neither padding nor NaN.
    """
    values, grid = image.values, image.grid
    count = options.count(len(values))
    if grid.xp is np:  # refuse what cannot fit before any pass over the image
        is_whole = options.mask is None and options.seeds is None and options.preset is None
        is_whole &= options.box is None
        memory.require_for_solve(values.shape[1:], values[0].size * is_whole, count or 2)
    inside, arguments = maps.mask(options.mask, grid, values), dict(options.of_presets)
    for name in presets.MAPS:
        if arguments[name] is not None:
            arguments[name] = to_host(grid.view(maps.marks(arguments[name], name, grid)))
    preset = options.preset_type(arguments)
    preset.backend = options.solver.backend
    if (region := preset.prepare(grid.scene(values, inside), grid)) is not None:
        region = grid.restored(move(region[None], grid.xp))[0]
        inside = region if inside is None else region & inside
    if preset.motion_mm and image.valid is not None and inside is not None:
        _warn_of_unscanned(1 - image.valid[to_host(inside)].mean())
    return preset, masks.finite_part(values, image.without_padding(inside))


def _warn_of_unscanned(fraction: float) -> None:
    if fraction > _UNSCANNED:
        warn(
            f"the field of view of a further contrast cuts off {fraction:.0%} of the brain, which "
            "is left out, so the tissue volumes are too small"
        )


def crop(image: Image, inside: Array | None, options: Options) -> tuple[Grid, Scene, ClassRequest]:
    """Check the seeds, priors and labels against each other, and crop them to the mask."""
    values, grid = image.values, image.grid
    seeds, seeded = None, None
    if options.seeds is not None:
        seeds, seeded = strokes.numbered(strokes.read(options.seeds, grid).numbers, inside)
    priors = None if options.priors is None else maps.fields(options.priors, "priors", grid)
    request = _of_one_object(seeds, seeded, grid, options)
    is_one_object = request is not None
    request = request or options.request(
        len(values), seeded, None if priors is None else len(priors)
    )
    if seeds is not None and seeded:
        seeds = strokes.as_classes(seeds, seeded, request.values)
    if options.connected is not None and not is_one_object:
        request = replace(request, connected=_connected(options.connected, request, seeded or []))

    if inside is not None:
        grid = grid.cropped(bounding_box(grid.view(inside)))
    if options.box is not None:
        request = replace(request, box=boxes.placed(options.box, grid))
    scene = grid.scene(values, inside, seeds, priors)
    if not request.from_strokes:  # a model of strokes copies only the box that it needs
        scene = scene.cropped(scene.box)
    if scene.priors is not None:
        _check_priors(scene.priors, scene.inside)
    return grid, scene, request


def _of_one_object(
    seeds: Array | None, seeded: list[int] | None, grid: Grid, options: Options
) -> ClassRequest | None:
    """Return the request for a box, or for filled outlines."""
    if options.box is not None:
        return boxes.request(seeded, options.bias)
    others = options.model, options.preset, options.priors, options.labels
    if seeds is None or not seeded or any(other is not None for other in others):
        return None
    is_object = options.connected is None or np.array_equal(options.connected, seeded[:1])
    if options.features != "filters" or not (is_object or options.connected is True):
        return None
    return boxes.of_outlines(seeds, seeded, grid, options.bias)


def _connected(connected: Any, request: ClassRequest, seeded: list[int]) -> tuple[int, ...]:
    named = parse_connected(connected, request.values, seeded or request.values)
    if unseeded := {request.values[k] for k in named} - set(seeded):
        raise InputError(
            f"connected needs seeds for each label it names, but {min(unseeded)} has none"
        )
    return named


def _check_priors(priors: Array, inside: Array | None) -> None:
    lows, highs = np.transpose([extremes(prior, inside) for prior in priors])
    # Resampling an atlas with splines leaves small negative values.
    if not lows.min() >= -0.05 * highs.max():
        raise InputError("priors must be finite and not negative inside the mask")
    for index, high in enumerate(highs):
        if not high > 0:
            raise InputError(f"map {index + 1} of priors is zero all over the mask; leave it out")
