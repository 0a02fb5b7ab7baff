"""Correct a label map around each stroke that contradicts it.

A stroke of label k lies up to R from the nearest voxel that has k, so R is the size of the error.
Within a few R, the voxels that have a label which the stroke covers may take k, at a cost of

    (a d_stroke + b d_k) / R + c R / r + e opposition - f log-odds of k's intensities - g.

d are the distances to the stroke and to label k. r is the radius of the object that loses, so that
one click cannot take all of it. The opposition rises to 1 on the strokes of other labels. This is
an expansion move of the Potts model, of which only what touches the stroke is kept.

Two cases come first. A stroke deep in a false connected component removes all of it, and one far
from its label marks a new object, which the image alone outlines.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuseg.base import blas
from gpuseg.base.arrays import (
    Array,
    Booleans,
    Box,
    Floats,
    Integers,
    contiguous,
    grown,
    whole,
)
from gpuseg.base.inspection import bounding_box
from gpuseg.energy import edges
from gpuseg.imaging.lattice import Lattice
from gpuseg.imaging.scene import Scene
from gpuseg.models.prompted import two_sides
from gpuseg.models.prompted.two_sides import RULED_OUT, Picture, distance_to
from gpuseg.models.strokes.geometry import components_of
from gpuseg.potts.loop import Certificate


@dataclass(frozen=True)
class CorrectionSettings:
    """Weights are in nats."""

    reach: float = 4.0
    """How far from the stroke labels can change, in units of R."""
    gain: float = 2.05
    stroke_weight: float = 1.0
    label_weight: float = 0.95
    size_weight: float = 1.1
    opposition_weight: float = 4.0
    appearance_weight: float = 0.7
    """These are g, a, b, c, e and f."""
    samples: tuple[float, float] = (1.6, 1.5)
    """In units of R: label k is sampled so near to the stroke, and the others so far from k."""
    unusual: float = 2.0
    """The evidence that is discounted where a voxel looks like the stroke, but not its label."""
    alpha: float = 0.16
    """For each voxel of R."""
    edge_weight: float = 2.0
    nodes: int = 1 << 15
    """The most voxels of the coarse grid on which a window is first solved."""
    tol: float = 0.003

    far: float = 1.5
    """The R, over the radius of the stroke's label, from which it marks a new object."""
    first_voxels: float = 12.0
    doublings: int = 4
    """Its window reaches so far beyond the stroke, and is doubled at most so often."""
    geodesic_weight: float = 3.0
    distinct: float = 1.5
    """By how many standard deviations an object differs from what lies around it."""
    deep: float = 0.6
    """The fraction of a component's depth that a stroke must reach to remove it."""
    minor: float = 1 / 3
    """The fraction of its label below which it is removed, whatever it looks like."""
    alike: float = 0.25
    """Otherwise it must be within so many standard deviations of what lies around it."""


SETTINGS = CorrectionSettings()


class Strokes(NamedTuple):
    places: Integers
    """(n, axes)."""
    labels: Integers

    def within(self, box: Box) -> "Strokes":
        """Return those in a box, counted from its corner."""
        places = self.places - [part.start for part in box]
        is_in = ((places >= 0) & (places < [p.stop - p.start for p in box])).all(axis=1)
        return Strokes(places[is_in], self.labels[is_in])

    def apart(self) -> Iterator[tuple[int, Integers]]:
        """Yield the label and the places of each separate stroke."""
        for label in np.unique(self.labels).tolist():
            places = self.places[self.labels == label]
            numbers = components_of(places)
            order = np.argsort(numbers, kind="stable")
            for stroke in np.split(places[order], np.flatnonzero(np.diff(numbers[order])) + 1):
                yield label, stroke


@blas.single_threaded()
def correct(labels: Array, scene: Scene, strokes: Strokes) -> list[Certificate]:
    """Change `labels` in place. Returns the certificate of each solve whose result was taken."""
    corrector, wrong = (
        _Corrector(labels, scene, strokes),
        labels[*strokes.places.T] != strokes.labels,
    )
    for label, places in Strokes(strokes.places[wrong], strokes.labels[wrong]).apart():
        if len(places := places[labels[*places.T] != label]):
            corrector.apply(label, places)
    return corrector.certificates


class _Window(NamedTuple):
    """The surroundings of one stroke."""

    box: Box
    scene: Scene
    stroke: Booleans
    opposed: Booleans
    """The strokes of other labels."""
    held: Booleans
    """What has the stroke's label."""
    free: Booleans
    """What may take it."""
    lattice: Lattice

    def coarse(self, mask: Booleans) -> Booleans:
        return self.lattice.pooled(mask) > 0.5

    def touched(self, mask: Booleans) -> Booleans:
        return self.lattice.pooled(mask) > 0

    def pooled(self) -> Scene:
        values = np.array([self.lattice.pooled(channel) for channel in self.scene.values])
        return Scene(values, None, self.lattice.spacing)

    def scaled(self, inner: Booleans, every: Booleans) -> Scene:
        """Return the coarse scene, in a unit that suits two of its regions."""
        coarse = self.pooled()
        scaling = two_sides.window(coarse.values[:, inner], coarse.values[:, every])
        return replace(coarse, values=scaling.apply(coarse))

    def is_distinct(self, region: Booleans) -> bool:
        """Tell whether the image has an edge along the outline of a coarse region."""
        from scipy import ndimage

        inner = region & ~ndimage.binary_erosion(region, iterations=2)
        outer = ndimage.binary_dilation(region, iterations=2) & ~region
        if not inner.any() or not outer.any():
            return False
        values = self.scaled(inner, inner | outer).values
        first, second = values[:, inner], values[:, outer]
        spread = np.sqrt((first.var(axis=1) + second.var(axis=1)) / 2)
        return bool((abs(first.mean(1) - second.mean(1)) > SETTINGS.distinct * spread).any())


class _Corrector:
    def __init__(self, labels: Array, scene: Scene, strokes: Strokes) -> None:
        self.labels, self.scene, self.strokes = labels, scene, strokes
        self.spacing, self.certificates = scene.spacing, list[Certificate]()

    def apply(self, label: int, places: Integers) -> None:
        covered = np.unique(self.labels[*places.T])
        radius = self._radius([label])
        size = self._distance(label, places, SETTINGS.far * radius + 2 * max(self.spacing))
        if size is None:
            window, taken = self._new_object(label, places, covered)
        else:
            window = self._window(label, places, covered, SETTINGS.reach * size)
            false, relative = self._false_component(window, covered), size / self._radius(covered)
            taken = self._expansion(window, size, relative) if false is None else false
        self.labels[window.box][taken | window.stroke] = label

    @cached_property
    def _sample(self) -> Array:
        step = max(1, round((self.labels.size / 2**20) ** (1 / self.labels.ndim)))
        return self.labels[(slice(None, None, step),) * self.labels.ndim]

    def _count(self, labels: Array | list[int]) -> float:
        count = sum(np.count_nonzero(self._sample == label) for label in labels)
        return max(count, 1) * self.labels.size / self._sample.size

    def _radius(self, labels: Array | list[int]) -> float:
        return two_sides.radius_of(self._count(labels), self.spacing)

    def _around(self, places: Integers, mm: float) -> Box:
        margins = np.ceil(mm / np.array(self.spacing)).astype(int)
        low, high = places.min(axis=0) - margins, places.max(axis=0) + 1 + margins
        return tuple(map(slice, low.clip(0).tolist(), np.minimum(high, self.labels.shape).tolist()))

    def _distance(self, label: int, places: Integers, most: float) -> float | None:
        """Return R, or None if even the stroke's nearest voxel is over `most` from its label."""
        from scipy import spatial

        reach = 4 * min(self.spacing)
        while True:
            box = self._around(places, reach := min(2 * reach, most))
            lattice = Lattice.within(self.labels[box].shape, self.spacing, 4 * SETTINGS.nodes)
            every = tuple(slice(None, None, factor) for factor in lattice.factors)
            held = np.argwhere(self.labels[box][every] == label) * lattice.factors
            if len(held):
                points = (places - [part.start for part in box])[:: 1 + len(places) // 256]
                tree = spatial.KDTree(held * self.spacing, balanced_tree=False, compact_nodes=False)
                distances = tree.query(points * self.spacing)[0]
                if distances.max() <= reach or (reach == most and distances.min() <= most):
                    return max(float(distances.max()), min(self.spacing))
            if reach == most or (box == whole(self.labels.shape) and not len(held)):
                return None

    def _window(self, label: int, places: Integers, covered: Array, mm: float) -> _Window:
        box = self._around(places, mm)
        labels, near = contiguous(self.labels[box]), self.strokes.within(box)
        stroke, opposed = np.zeros((2, *labels.shape), bool)
        stroke[*(places - [part.start for part in box]).T] = True
        opposed[*near.places[near.labels != label].T] = True
        values = contiguous(self.scene.values[:, *box])
        if values.dtype.kind == "f" and not (known := np.isfinite(values)).all():
            values = np.where(known, values, np.median(values[known]) if known.any() else 0)
        free = np.logical_or.reduce([labels == other for other in covered]) & ~opposed
        lattice = Lattice.within(labels.shape, self.spacing, SETTINGS.nodes)
        scene = Scene(values, None, self.spacing)
        return _Window(box, scene, stroke, opposed, labels == label, free, lattice)

    def _expansion(self, window: _Window, size: float, relative: float) -> Booleans:
        sides, stroke = window.lattice.spacing, window.touched(window.stroke)
        held, free = window.coarse(window.held), window.coarse(window.free) | stroke
        to_stroke = distance_to(stroke, sides) / size
        to_label = distance_to(held if held.any() else window.touched(window.held), sides) / size
        costs = SETTINGS.stroke_weight * to_stroke + SETTINGS.label_weight * to_label.clip(0, 9)
        costs += SETTINGS.size_weight * relative - SETTINGS.gain
        if window.opposed.any():
            to_other = distance_to(window.touched(window.opposed), sides) / size
            costs += SETTINGS.opposition_weight * (1 - to_other / (to_stroke + 1e-3)).clip(0)
        costs += RULED_OUT * (to_stroke > SETTINGS.reach)
        inner = (held & (to_stroke < SETTINGS.samples[0])) | stroke
        outer = free & (to_label > SETTINGS.samples[1])
        alpha = SETTINGS.alpha * size / min(sides)
        taken, certificate = _solved(window, costs, inner, outer if outer.any() else free, alpha)
        self.certificates.append(certificate)
        return taken

    def _false_component(self, window: _Window, covered: Array) -> Booleans | None:
        """Return the component under the stroke, if all of it is to go."""
        from scipy import ndimage

        components, _ = ndimage.label(window.coarse(window.free | window.opposed))
        stroke = window.touched(window.stroke)
        component = np.isin(components, components[stroke]) & (components > 0)
        if not component.any() or (component & window.touched(window.opposed)).any():
            return None
        sides = zip(
            bounding_box(component), component.shape, window.box, self.labels.shape, strict=True
        )
        for span, cells, part, size in sides:  # it may go on beyond the window
            if (span.start == 0 < part.start) or (span.stop == cells and part.stop < size):
                return None
        box = grown(bounding_box(component), 1, whole(component.shape))
        depth = distance_to(~component[box], window.lattice.spacing)
        if depth[stroke[box]].max(initial=0) < SETTINGS.deep * depth.max() or depth.max() == np.inf:
            return None
        voxels = np.count_nonzero(component) * np.prod(window.lattice.factors)
        is_minor = voxels < SETTINGS.minor * self._count(covered)
        if not (is_minor or _is_like_its_surroundings(window, component)):
            return None
        near = window.lattice.restored(ndimage.maximum_filter(component, 3).astype(np.float32)) > 0
        components, _ = ndimage.label(window.free & near)
        return np.isin(components, components[window.stroke]) & (components > 0)

    def _new_object(self, label: int, places: Integers, covered: Array) -> tuple[_Window, Booleans]:
        """Widen a window until it holds a distinct region. Without one, only the stroke counts."""
        for doublings in range(SETTINGS.doublings + 1):
            mm = SETTINGS.first_voxels * min(self.spacing) * 2**doublings
            window = self._window(label, places, covered, mm)
            stroke, sides = window.touched(window.stroke), window.lattice.spacing
            to_stroke = distance_to(stroke, sides)
            rim = to_stroke >= min(0.9 * mm, to_stroke.max())
            outer = (rim | window.touched(window.opposed)) & ~stroke
            if not outer.any():
                break
            picture = Picture.of(window.scaled(stroke, stroke | outer))
            costs = SETTINGS.geodesic_weight * picture.geodesic_costs(stroke, outer)
            alpha = SETTINGS.alpha * mm / 2 / min(sides)
            taken, certificate = _solved(window, costs + RULED_OUT * rim, stroke, outer, alpha)
            region = window.coarse(taken) | stroke
            if to_stroke[region].max() < 0.8 * mm and window.is_distinct(region):
                self.certificates.append(certificate)
                return window, taken
            if window.box == whole(self.labels.shape):
                break
        return window, window.stroke


def _is_like_its_surroundings(window: _Window, component: Booleans) -> bool:
    from scipy import ndimage

    outer = ndimage.binary_dilation(component, iterations=3) & ~component
    values = window.scaled(component, component | outer).values
    first, second = values[:, component], values[:, outer]
    limit = SETTINGS.alike * np.sqrt((first.var(axis=1) + second.var(axis=1)) / 2)
    differences = first.mean(axis=1) - second.mean(axis=1), first.std(axis=1) - second.std(axis=1)
    return bool((np.abs(differences) <= limit).all())


def _solved(
    window: _Window, costs: Floats, inner: Booleans, outer: Booleans, alpha: float
) -> tuple[Booleans, Certificate]:
    """Add the appearance of two regions to coarse costs, and solve coarsely and then finely."""
    from scipy import ndimage

    stroke, coarse = window.touched(window.stroke), window.pooled()
    models = []
    for region in (inner, stroke):
        scaling = two_sides.window(coarse.values[:, region], coarse.values[:, region | outer])
        models.append((scaling, two_sides.appearance(scaling.apply(coarse), region, outer)))

    def expanded(
        scene: Scene, costs: Floats, alpha: float, stroke: Booleans, held: Booleans, free: Booleans
    ) -> tuple[Booleans, Certificate]:
        scaled = [scaling.apply(scene) for scaling, _ in models]
        of_label, of_stroke = map(two_sides.costs_under, (model for _, model in models), scaled)
        of_stroke = np.maximum(of_stroke, np.minimum(of_stroke + SETTINGS.unusual, 0))
        likelihood = np.minimum(of_label, of_stroke)
        costs = costs + SETTINGS.appearance_weight * likelihood
        costs = np.where(stroke | held, -RULED_OUT, np.where(free, costs, RULED_OUT))
        weights = edges.weigh(alpha, SETTINGS.edge_weight, replace(scene, values=scaled[0]))
        taken, certificate = two_sides.solve(costs, weights, scene, SETTINGS.tol)
        components, count = ndimage.label(taken & ~held)
        is_kept = np.bincount(components[stroke], minlength=count + 1) > 0
        return is_kept[components] & (components > 0), certificate

    held, free = window.coarse(window.held) & ~stroke, window.coarse(window.free)
    taken, certificate = expanded(coarse, costs, alpha, stroke, held, free)
    if max(window.lattice.factors) > 1:
        near = ndimage.maximum_filter(taken | stroke, 3)
        cells = grown(bounding_box(near), 1, whole(near.shape))
        part = window.scene.cropped(box := window.lattice.fine_box(cells))
        # Only the coarse outline's own voxels are still in question.
        settled = RULED_OUT * (np.float32(~near) - ndimage.minimum_filter(taken | held, 3))
        restored = replace(window.lattice, shape=part.shape).restored((costs + settled)[cells])
        alpha *= min(window.lattice.spacing) / min(part.spacing)
        masks = (mask[box] for mask in (window.stroke, window.held, window.free))
        taken = np.zeros(window.stroke.shape, bool)
        taken[box], certificate = expanded(part, restored, alpha, *masks)
    return taken & window.free, certificate
