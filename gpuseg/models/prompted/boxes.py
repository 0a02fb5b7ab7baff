"""An object from a box around it, or from its outlines on a few slices.

Against the background, the object costs

    a (r(x) - 1) - b log-odds of its intensities - c the same of its texture + d geodesic(x).

r is 1 on the shape that the prompt suggests, and 0 at its centre. For a box that is its inscribed
ellipse. The appearance is fitted to the last result in turn, as in GrabCut. geodesic runs from -1
at the centre to 1 outside. A rectangle in a volume gives its slice's outline first. The shape then
runs straight from one outline to the next, and ends in the caps of an ellipsoid.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuseg.base import blas
from gpuseg.base.arrays import (
    Booleans,
    Box,
    Floats,
    Integers,
    along,
    enclosing,
    extent,
    grown,
    overlap,
    shifted,
    whole,
)
from gpuseg.base.errors import InputError
from gpuseg.base.inspection import bounding_box
from gpuseg.energy import edges
from gpuseg.imaging.scene import Scene
from gpuseg.models.prompted import two_sides
from gpuseg.models.prompted.model import SeededObjects
from gpuseg.models.prompted.two_sides import RULED_OUT, Picture, distance_to
from gpuseg.models.strokes.coarse import Coarse
from gpuseg.models.strokes.evidence import Evidence
from gpuseg.models.strokes.term import StrokeTerm


class Weights(NamedTuple):
    """In nats."""

    shape: tuple[float, float]
    """a, within the shape and beyond it."""
    intensity: float
    texture: float
    geodesic: float
    alpha: float
    """For each coarse voxel of the shape's radius."""
    rounds: int


@dataclass(frozen=True)
class BoxSettings:
    of_box: Weights = Weights((8, 8), 0.7, 0.2, 1.7, 0.1, 3)  # noqa: RUF009 - it is immutable
    of_solid_box: Weights = Weights((1, 2.5), 0.75, 0.2, 3, 0.1, 2)  # noqa: RUF009
    """An object fills less of a box in 3-D than in 2-D, so its shape counts for less."""
    of_outlines: Weights = Weights((1, 2.5), 0.5, 0.2, 4, 0.125, 1)  # noqa: RUF009
    nodes: tuple[int, int] = (6400, 1 << 16)
    """The most voxels of the coarse grid, in 2-D and in 3-D."""
    edge_weight: float = 3.0
    fill: float = 0.92
    """The part of each side of a box that the object spans, as people draw a little wide."""
    cores: tuple[tuple[float, float], ...] = ((0.3, 0.8), (0.3, 0.5))
    """In 2-D and in 3-D: the r within which the geodesic starts, and the object is sampled."""
    corners: tuple[float, float] = (1.3, 1.7)
    """The same for the r from which a box's corners count as background."""
    ring: float = 0.2
    """The margin around a box from which the background is sampled, as a part of its side."""
    length: float = 1.15
    """The length of a cap, over the radius of its outline."""
    margins: tuple[float, float] = (0.45, 2.3)
    """How far an object may reach beside the outlines, in their widths, and beyond, in caps."""
    outline_weight: float = 1.5
    """At full resolution, for each coarse voxel of distance from the coarse outline."""
    fine_intensity: float = 0.25
    band: float = 2.0
    """The coarse voxels by which the outline can move there."""


SETTINGS = BoxSettings()


class _Found(NamedTuple):
    coarse: Coarse
    box: Box
    """The part of the scene that `coarse` covers."""
    inner: Booleans

    def on_fine_grid(self) -> Booleans:
        return self.coarse.lattice.restored(_signed_distance(self.inner, self.coarse)) < 0


@blas.single_threaded()
def of_box(scene: Scene, box: Box, places: list[Integers]) -> SeededObjects:
    """Fit the model to a scene on the host. `places` has any seeds of the object and the rest."""
    thin = [axis for axis, size in enumerate(extent(box)) if size == 1]
    if not thin:
        box = _holding(box, places[0])
        return _model(_in_box(scene, box, places), box, "box")
    (axis,) = thin
    cut, others = along(axis, box[axis].start), [k for k in range(3) if k != axis]
    inside = None if scene.inside is None else scene.inside[cut]
    plane = Scene(scene.values[:, *cut], inside, tuple(scene.spacing[k] for k in others))
    marks = [points[points[:, axis] == box[axis].start][:, others] for points in places]
    rectangle = _holding(tuple(box[k] for k in others), marks[0])
    found, outline = _in_box(plane, rectangle, marks), np.zeros(plane.shape, bool)
    outline[rectangle] = found.on_fine_grid()[shifted(rectangle, found.box)]
    if not outline.any():
        outline[rectangle] = True
    return _model(_from_outlines(scene, axis, {box[axis].start: outline}, places), None, "box")


@blas.single_threaded()
def of_outlines(scene: Scene, axis: int, places: list[Integers]) -> SeededObjects:
    """The object's seeds are its filled outlines, on slices across `axis`."""
    assert scene.seeds is not None
    slices = np.unique(places[0][:, axis]).tolist()
    outlines = {at: scene.seeds[along(axis, at)] == 1 for at in slices}
    return _model(_from_outlines(scene, axis, outlines, places), None, "outlines")


def axis_of_outlines(marks: Booleans) -> int | None:
    """Return the axis across which they lie, if the marks of a volume are filled outlines."""
    from scipy import ndimage

    if marks.ndim != 3:
        return None
    shape, marks = marks.shape, marks[bounding_box(marks)]
    drawn = [np.flatnonzero(np.moveaxis(marks, k, 0).any(axis=(1, 2))) for k in range(3)]
    axis = int(np.argmin([*map(len, drawn)]))
    if len(drawn[axis]) == shape[axis]:  # no slice is left to fill in
        return None
    planes = np.moveaxis(marks, axis, 0)[drawn[axis]]
    cores = ndimage.binary_erosion(planes, np.ones((1, 3, 3)))
    return axis if cores.sum() > planes.sum() / 4 else None


def are_ringed(inner: Booleans, outer: Booleans, axis: int) -> bool:
    """Tell whether other seeds lie only on the slices of some outlines, and all around those."""
    from scipy import ndimage

    inner, outer = (np.moveaxis(marks, axis, 0) for marks in (inner, outer))
    drawn = inner.any(axis=(1, 2))
    if drawn.all() or outer[~drawn].any():
        return False
    inner, outer, links = inner[drawn], outer[drawn], np.zeros((3, 3, 3), bool)
    links[1] = ndimage.generate_binary_structure(2, 1)
    rim = ndimage.binary_dilation(np.pad(inner, ((0, 0), (1, 1), (1, 1))), links)
    rim[:, 1:-1, 1:-1] &= ~inner
    are_few = ndimage.label(inner, links)[1] <= 2 * len(inner)
    return bool(are_few and np.count_nonzero(rim[:, 1:-1, 1:-1] & outer) > 0.9 * rim.sum())


def _holding(box: Box, places: Integers) -> Box:
    if not len(places):
        return box
    return enclosing([box, tuple(map(slice, places.min(0).tolist(), (places.max(0) + 1).tolist()))])


def _widened(box: Box, margins: Floats, shape: tuple[int, ...]) -> Box:
    steps = np.ceil(margins).astype(int).tolist()
    wide = tuple(slice(p.start - n, p.stop + n) for p, n in zip(box, steps, strict=True))
    return overlap(wide, whole(shape))


def _coarse(scene: Scene, box: Box, places: list[Integers], inner: Booleans) -> Coarse:
    """`inner` is a sample of the object within the box."""
    part, corner = scene.cropped(box), [side.start for side in box]
    known = np.ones(part.shape, bool) if part.inside is None else part.inside
    if not (inner & known).any():
        raise InputError("the middle of the box lies outside the mask, or has no data")
    every = part.values[:, known][:, :: 1 + known.size // 20000]
    scaling = two_sides.window(part.values[:, inner & known], every)
    within = [p[((p >= corner) & (p < [side.stop for side in box])).all(axis=1)] for p in places]
    return Coarse.around(scene, box, within, scaling, SETTINGS.nodes[len(box) > 2])


def _in_box(scene: Scene, box: Box, places: list[Integers]) -> _Found:
    window = _widened(box, SETTINGS.ring * np.array(extent(box)) + 2, scene.shape)
    lines = [
        np.float32((2 * line + 1 - side.start - side.stop) / (side.stop - side.start))
        for line, side in zip(np.ogrid[window], box, strict=True)
    ]
    fine = np.sqrt(sum(line**2 for line in lines)) / SETTINGS.fill
    coarse = _coarse(scene, window, places, fine <= max(0.8, fine.min()))
    within = np.zeros(fine.shape, bool)
    within[shifted(box, window)] = True
    radii, beyond = coarse.lattice.pooled(fine), coarse.lattice.pooled(within) == 0
    centre, core = (radii <= max(limit, radii.min()) for limit in SETTINGS.cores[len(box) > 2])
    weights = SETTINGS.of_solid_box if len(box) > 2 else SETTINGS.of_box
    outer = beyond | (radii >= min(SETTINGS.corners[len(box) > 2], radii.max()))
    inner = _solved(coarse, radii, RULED_OUT * beyond, (core, outer), (centre, outer), weights)
    return _Found(coarse, window, inner)


def _from_outlines(
    scene: Scene, axis: int, outlines: Mapping[int, Booleans], places: list[Integers]
) -> _Found:
    sides, slices = np.array(scene.spacing), sorted(outlines)
    in_plane, flat = (
        tuple(np.delete(sides, axis).tolist()),
        enclosing(map(bounding_box, outlines.values())),
    )
    caps = [
        SETTINGS.length
        * np.sqrt(np.prod(np.multiply(extent(bounding_box(outlines[at])), in_plane)))
        / 2
        for at in slices
    ]
    span = _holding((*flat[:axis], slice(slices[0], slices[-1] + 1), *flat[axis:]), places[0])
    margins = np.full(3, SETTINGS.margins[0] * np.multiply(extent(flat), in_plane).max())
    margins[axis] = SETTINGS.margins[1] * max(caps[0], caps[-1])
    window = _widened(span, margins / sides, scene.shape)

    masks = [outlines[at][*window[:axis], *window[axis + 1 :]] for at in slices]
    levels = []
    for mask, cap in zip(masks, caps, strict=True):
        depth = distance_to(~np.pad(mask, 1), in_plane)[1:-1, 1:-1]
        levels.append(
            np.where(mask, 1 - depth / depth.max(), 1 + distance_to(mask, in_plane) / cap)
        )
    line = np.arange(window[axis].start, window[axis].stop)
    weights = np.array([np.interp(line, slices, row) for row in np.eye(len(slices))], np.float32)
    ends = np.maximum((slices[0] - line) / caps[0], (line - slices[-1]) / caps[-1]).clip(0)
    fine = np.hypot(
        np.tensordot(weights.T, levels, 1), (ends * sides[axis]).astype(np.float32)[:, None, None]
    )
    drawn = np.zeros(fine.shape, np.int8)
    drawn[np.subtract(slices, line[0])] = np.where(masks, -1, 1)
    fine, drawn = np.moveaxis(fine, 0, axis), np.moveaxis(drawn, 0, axis)

    coarse = _coarse(scene, window, places, drawn < 0)
    radii, pooled = coarse.lattice.pooled(fine), coarse.lattice.pooled
    known = np.trunc(1.001 * pooled(drawn) / np.maximum(pooled(drawn != 0), 1e-6))
    inner = known < 0 if (known < 0).any() else radii == radii.min()
    far = (known > 0) | (radii >= min(2, radii.max()))
    near = (known > 0) & (radii < 1.6)
    samples = inner, near if near.any() else far
    inner = _solved(coarse, radii, RULED_OUT * known, samples, (inner, far), SETTINGS.of_outlines)
    return _Found(coarse, window, inner)


def _solved(
    coarse: Coarse,
    radii: Floats,
    fixed: Floats,
    samples: tuple[Booleans, Booleans],
    sources: tuple[Booleans, Booleans],
    weights: Weights,
) -> Booleans:
    """Each pair has a region of the object, and one of the background."""
    from scipy import ndimage

    scene, picture = coarse.scene, Picture.of(coarse.scene)
    marked, barred = coarse.seeds[0], coarse.seeds[1] & ~coarse.seeds[0]
    known = np.ones(radii.shape, bool) if scene.inside is None else scene.inside

    def with_seeds(inner: Booleans, outer: Booleans) -> tuple[Booleans, Booleans]:
        """Where a mask leaves nothing of a region, its part outside the mask stands in."""
        pair = (inner & ~barred) | marked, (outer & ~marked) | barred
        first, second = (
            next(option for option in (region & known, region, given) if option.any())
            for region, given in zip(pair, (inner, outer), strict=True)
        )
        return first, second

    reach = two_sides.radius_of(max(np.count_nonzero(radii < 1), 1), scene.spacing)
    # The shape bulges around a stroke of the object, and gives way to one of the background.
    radii = np.minimum(radii, 0.7 + distance_to(marked, scene.spacing) / reach)
    radii = np.maximum(radii, 1.3 - distance_to(barred, scene.spacing) / reach)
    costs = np.where(radii < 1, *weights.shape) * (radii - 1).clip(-1, 9)
    costs += weights.geodesic * picture.geodesic_costs(*with_seeds(*sources))
    costs += np.where(marked, -RULED_OUT, np.where(barred, RULED_OUT, fixed))
    alpha = edges.weigh(weights.alpha * reach / min(scene.spacing), SETTINGS.edge_weight, scene)
    inner, outer = first, surround = with_seeds(*samples)
    for _ in range(weights.rounds):
        total = costs.copy()
        for weight, values in (
            (weights.intensity, scene.values),
            (weights.texture, picture.texture),
        ):
            total += weight * two_sides.costs_under(
                two_sides.appearance(values, inner, outer), values
            )
        components, count = ndimage.label(two_sides.solve(total, alpha, scene)[0])
        if not count:
            return first
        overlaps = np.bincount(components[radii < 1], minlength=count + 1)[1:]
        inner = np.isin(components, [1 + overlaps.argmax(), *components[marked]]) & (components > 0)
        if not (outer := ~inner & ((radii < 1.5) | surround) & known).any():
            break
    return ndimage.binary_fill_holes(inner) & ~barred


def _signed_distance(inner: Booleans, coarse: Coarse) -> Floats:
    """Return it in the coarse grid's shortest sides, up to a little beyond the band."""
    sides, most = tuple(1 / coarse.steps), SETTINGS.band + 1
    return np.minimum(distance_to(inner, sides), most) - np.minimum(
        distance_to(~inner, sides), most
    )


def _model(found: _Found, limit: Box | None, reason: str) -> SeededObjects:
    """At full resolution only the outline is refined. Nothing lies beyond `limit`."""
    coarse, inner = found.coarse, found.inner | found.coarse.seeds[0]
    distance = _signed_distance(inner, coarse)
    beyond = np.sign(distance) * (abs(distance) > SETTINGS.band)
    costs = np.float32(SETTINGS.outline_weight * distance + RULED_OUT / 4 * beyond)
    cells = grown(bounding_box(inner), int(SETTINGS.band) + 1, whole(inner.shape))
    box = coarse.lattice.fine_box(cells)
    outer = ~inner & (distance <= SETTINGS.band + 1)
    term = StrokeTerm(
        coarse.scaling,
        coarse.fine.values[:, *box],
        two_sides.appearance(coarse.scene.values, inner, outer if outer.any() else inner),
        SETTINGS.fine_intensity,
        replace(coarse.lattice, shape=extent(box)),
        np.array([np.zeros_like(costs), -costs])[:, *cells],
    )
    box, outside = shifted(box, found.box, 1), None
    if limit is not None:
        outside = np.ones(extent(box), bool)
        outside[shifted(overlap(limit, box), box)] = False
    evidence = Evidence(reason)
    return SeededObjects(coarse.scaling, term, box, (0,), 1, {}, evidence, None, outside, True)
