"""From the caller's image and options to a scene and the classes that are wanted of it."""

import itertools
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpuseg import presets
from gpuseg.api import images, strokes
from gpuseg.api.grid import Grid
from gpuseg.api.images import Image
from gpuseg.api.options import Options
from gpuseg.base import masks, memory
from gpuseg.base.arguments import Maps
from gpuseg.base.arrays import Array, move, namespace, to_host
from gpuseg.base.errors import InputError, warn
from gpuseg.base.inspection import bounding_box, extremes, gather
from gpuseg.model import classes
from gpuseg.model.classes import ClassRequest
from gpuseg.model.intensity.sample import scattered
from gpuseg.model.scene import Scene
from gpuseg.presets.base import Prepared, Scan


@dataclass(frozen=True, eq=False)
class Inputs:
    """The checked image with its grid, and the files that the call's arguments came from."""

    image: Image
    grid: Grid
    files: tuple[Path, ...]


class Region(NamedTuple):
    inside: Array | None
    """The voxels to segment, on the stored grid."""
    prepared: Prepared


class Task(NamedTuple):
    """What is to be segmented, cropped to the mask and in the orientation that is solved."""

    grid: Grid
    scene: Scene
    request: ClassRequest
    observed: Scene
    """The scene without the voxels that classes are not fitted to."""


def read_inputs(image: Maps, options: Options) -> Inputs:
    checked = Image.read(image, options.channel_axis)
    given = image, options.mask, options.seeds, options.priors, options.lesion_mask
    images.warn_of_axis_order(*given)
    grid = Grid.of(checked.geometry, options.spacing, namespace(checked.values))
    shape = checked.values.shape
    is_like_rgb = len(shape) == 4 and shape[0] == 1 and shape[3] in (3, 4) and min(shape[1:3]) > 31
    if is_like_rgb and checked.values.dtype == np.uint8 and grid.spacing is None:
        warn("image is taken as a volume; for a colour picture, pass channel_axis=-1")
    options.check_image(len(checked.values), grid)
    files = images.files_of(*given) + (options.model._files if options.model else ())
    return Inputs(checked, grid, files)


def find_region(inputs: Inputs, options: Options) -> Region:
    """Return the voxels to segment: the mask or the preset's, without padding and NaN."""
    values, grid = inputs.image.values, inputs.grid
    count = options.count(len(values))
    if grid.xp is np:  # refuse what cannot fit before any pass over the image
        is_whole = options.mask is None and options.seeds is None and options.preset is None
        memory.require_for_solve(values.shape[1:], values[0].size * is_whole, count or 2)
    inside = grid.mask(options.mask, values)
    lesion = None if options.lesion_mask is None else grid.marks(options.lesion_mask, "lesion_mask")
    scan = Scan(
        grid.view(values),
        None if inside is None else grid.view(inside),
        grid.spacing and grid.steps,
        grid.geometry.is_oriented,
        grid.voxel_ml,
        None if lesion is None else grid.view(lesion),
        options.diameter,
    )
    prepared = presets.named(options.preset).prepare(scan)
    if prepared.mask is not None:
        found = grid.restored(move(prepared.mask[None], grid.xp))[0]
        inside, prepared = found if inside is None else found & inside, replace(prepared, mask=None)
    return Region(masks.finite_part(values, inputs.image.without_padding(inside)), prepared)


def make_task(inputs: Inputs, region: Region, options: Options) -> Task:
    """Check the seeds, priors and labels against each other, and crop them to the region."""
    values, grid, (inside, prepared) = inputs.image.values, inputs.grid, region
    seeds, seeded = None, None
    if options.seeds is not None:
        seeds, seeded = strokes.numbered(strokes.read(options.seeds, grid).numbers, inside)
    priors = None if options.priors is None else grid.fields(options.priors, "priors")
    request = options.request(len(values), seeded, None if priors is None else len(priors))
    if seeds is not None and seeded:
        seeds = strokes.as_classes(seeds, seeded, request.values)
    if options.connected is not None:
        request = replace(request, connected=_connected(options.connected, request, seeded or []))

    if inside is not None:
        grid = grid.cropped(bounding_box(grid.view(inside)))
    scene = grid.scene(values, inside, seeds, priors)
    if not request.from_strokes:  # the scribble model copies only the box that it needs
        scene = scene.cropped(scene.box)
    if scene.priors is not None:
        _check_priors(scene.priors, scene.inside)
    if prepared.priors and seeds is None and _takes_priors(options, request):
        atlas = prepared.priors.within(grid.box)
        if scene.priors is None:
            scene = replace(scene, priors=move(atlas, grid.xp))
            anchor = prepared.priors.anchor if request.prior_weight else None
            request = replace(request, prior_trust=prepared.priors.trust, anchor=anchor)
        else:
            scene = replace(scene, priors=_in_order(scene, atlas, options))
    if prepared.offset is not None and request.means is not None:
        request = replace(request, means=request.means - prepared.offset)
    if prepared.repair is None:
        return Task(grid, scene, request, scene)
    host = scene.on_host()
    repaired, unfit = prepared.repair(host, grid.box)
    observed = scene = replace(scene, values=move(repaired, grid.xp))
    if host.inside is not None and not request.from_strokes and unfit.any():
        observed = replace(scene, inside=move(host.inside & ~unfit, grid.xp))
    if not observed.count:
        raise InputError("the lesion mask covers all that is to be segmented")
    return Task(grid, scene, request, observed)


def _in_order(scene: Scene, atlas: Array, options: Options) -> Array:
    """Put the caller's priors into the order of the preset's classes, whose names they get."""
    index, found = scattered(scene, 1 << 14)
    assert scene.priors is not None and found.priors is not None
    ours, theirs = gather(atlas, index)[:, found.inside], found.priors[:, found.inside]
    table = (ours - ours.mean(axis=1, keepdims=True)) @ (theirs / (theirs.sum(axis=0) + 1e-30)).T
    rows = range(len(table))
    order = list(max(itertools.permutations(rows), key=lambda own: table[rows, own].sum()))
    if order == sorted(order):
        return scene.priors
    names = presets.named(options.preset).names or ()
    warn(
        f"the priors are in the order {', '.join(names[order.index(k)] for k in rows)}, and were "
        f"put into the order of the labels, which is {', '.join(names)}"
    )
    return move(to_host(scene.priors)[order], scene.xp)


def _connected(connected: Any, request: ClassRequest, seeded: list[int]) -> tuple[int, ...]:
    named = classes.parse_connected(connected, request.values, seeded or request.values)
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


def _takes_priors(options: Options, request: ClassRequest) -> bool:
    """Tell whether the classes are those that the preset has priors for."""
    return request.count == presets.named(options.preset).labels and request.means is None
