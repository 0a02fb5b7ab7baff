"""The scribble model. A class costs the sum of an appearance term and a location term:

    appearance_k(x) = -a log P(k | features(x)) - b log P(k | intensities(x)),
    location_k(x) = c d_k(x) / (the sum of the two least d_j(x)) + e outside(x).

The first probability is that of a linear discriminant on multiscale features, as in ilastik [1],
and the second that of a Gaussian mixture for each class, as in GrabCut [2]. d_k is the geodesic
distance to the strokes of class k [3], along which edges of the image are long. outside is the
distance from the box around all strokes, and counts for objects but not for their background.

Strokes mark either objects, for which both terms count, or samples of classes that recur, for
which c = e = 0. Unless the caller says which, they are samples if the discriminant finds a class
confidently, all over their surroundings and in separate pieces, and if appearance alone can
tell the classes apart.

[1] S. Berg and others, "ilastik: interactive machine learning for (bio)image analysis", Nature
    Methods 16, 2019.
[2] C. Rother, V. Kolmogorov and A. Blake, "GrabCut: interactive foreground extraction using
    iterated graph cuts", ACM Transactions on Graphics 23(3), 2004.
[3] A. Criminisi, T. Sharp and A. Blake, "GeoS: geodesic image segmentation", ECCV 2008.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuseg.base import blas, defaults
from gpuseg.base.arrays import Box, Floats, Integers, extent, grown, shifted, whole
from gpuseg.base.inspection import bounding_box
from gpuseg.model import components, edges
from gpuseg.model.scaling import Scaling
from gpuseg.model.scene import Scale, Scene
from gpuseg.model.strokes import location
from gpuseg.model.strokes.coarse import Coarse, places_of
from gpuseg.model.strokes.discriminant import Discriminant
from gpuseg.model.strokes.mixture import Appearance
from gpuseg.model.strokes.settings import Settings
from gpuseg.model.strokes.term import Evidence, StrokeTerm
from gpuseg.potts import backends, loop
from gpuseg.potts.problem import Problem
from gpuseg.potts.settings import Settings as SolverSettings

SETTINGS = Settings()

_RULED_OUT = 60.0  # nats


class StrokeModel(NamedTuple):
    term: StrokeTerm
    box: Box
    """The part of the scene that the term covers."""
    connected: tuple[int, ...]
    """The classes that are objects."""
    background: int | None
    """The class of everything outside the box."""


@blas.single_threaded()
def fit(scene: Scene, count: int, connected: tuple[int, ...] | None) -> StrokeModel:
    """Fit the model to a scene on the CPU. If `connected` is None, the image decides it."""
    assert scene.seeds is not None
    places = places_of(scene.seeds, count)
    if connected == ():
        return _samples(scene, places, None)

    # The background is the one class that may recur, or else the one that is marked most widely.
    radii = [np.linalg.norm(own.std(axis=0) * scene.spacing) for own in places]
    objects = connected or tuple(k for k in range(count) if k != np.argmax(radii))
    recurring = [k for k in range(count) if k not in objects]
    background: int | None = (recurring or [int(np.argmax(radii))])[0]
    if len(recurring) > 1 or (not recurring and scene.inside is not None):
        background = None  # a mask may cut a connected background in two

    scaling = _window(scene, [places[k] for k in objects if k != background], places)
    nodes, margin, recurrence = SETTINGS.object_nodes[len(scene.shape) > 2], SETTINGS.margin, None
    while True:
        box = whole(scene.shape) if background is None else _around(scene, places, margin)
        coarse = Coarse.of(scene, box, places, scaling, nodes)
        discriminant = Discriminant(coarse, SETTINGS)
        if connected is None and recurrence is None:
            recurrence = discriminant.recurrence()
            if recurrence > SETTINGS.recurrence and _appearance_suffices(discriminant):
                return _samples(scene, places, recurrence)
        found = _Objects(discriminant, objects, background, recurrence)
        costs = _negative_log(discriminant, SETTINGS.object_weights[0])
        costs += SETTINGS.location_weight * location.distances(coarse, found.regions, SETTINGS)
        if background is not None:
            costs[background] -= SETTINGS.outside_weight * location.outside(coarse)
        classes, undecided = found.labelled(costs)
        if not found.reaches_border(classes, box, whole(scene.shape)):
            return found.model(classes, costs, undecided, box)
        margin *= 3


def _samples(scene: Scene, places: list[Integers], recurrence: float | None) -> StrokeModel:
    box = whole(scene.shape)
    scene = scene.cropped(box)
    coarse = Coarse.of(scene, box, places, Scaling.robust(scene, None), SETTINGS.sample_nodes)
    discriminant, (weight, gain) = Discriminant(coarse, SETTINGS), SETTINGS.sample_weights
    inside, axes = coarse.scene.inside, tuple(range(1, len(box) + 1))
    sizes = discriminant.probabilities.mean(axes, keepdims=True, where=inside is None or inside)
    costs = _negative_log(discriminant, weight) - SETTINGS.size_weight * np.log(sizes + 1e-4)
    evidence = Evidence(recurrence, discriminant.held_out_accuracy())
    mixture, values = _mixture(coarse), coarse.fine.values
    term = StrokeTerm(
        coarse.scaling, values, mixture, gain, coarse.lattice, costs - costs[0], evidence
    )
    return StrokeModel(term, box, (), None)


def _appearance_suffices(discriminant: Discriminant) -> bool:
    """Tell whether it beats chance on held-out strokes, and no two labels are on the same thing."""
    coarse, probabilities = discriminant.coarse, discriminant.probabilities
    count, accuracy = len(coarse.seeds), discriminant.held_out_accuracy()
    if accuracy is not None and accuracy <= 1 / count:
        return False
    # Two cells with a label each have the same intensities, and no texture tells them apart.
    blurred = coarse.blurred(coarse.scene.values, 1)
    drawn = [blurred[:, marks] for marks in coarse.seeds]
    mixture = Appearance.fit(drawn, SETTINGS.mixture_blur)
    confusion = np.array([mixture.probabilities(own).mean(axis=1) for own in drawn])
    alike = np.triu(confusion + confusion.T, 1) / 2 > SETTINGS.alike
    labels, certainty = probabilities.argmax(axis=0).ravel(), probabilities.max(axis=0).ravel()
    sizes, sums = np.bincount(labels, None, count), np.bincount(labels, certainty, count)
    unsure = sums < (1 - SETTINGS.alike / 2) * sizes
    return count == 2 or not (alike & (unsure | unsure[:, None])).any()


def _negative_log(discriminant: Discriminant, weight: float) -> Floats:
    return -weight * np.log(discriminant.probabilities + SETTINGS.floor)


def _mixture(coarse: Coarse) -> Appearance:
    drawn = [coarse.fine.values[:, *own.T] for own in coarse.places]
    return Appearance.fit(drawn, SETTINGS.mixture_blur)


def _around(scene: Scene, places: list[Integers], margin: float) -> Box:
    """Return the box around the strokes, with a margin that is a fraction of their extent."""
    every = np.concatenate(places)
    reach = margin * ((np.ptp(every, axis=0) + 8) * scene.spacing).max() / np.array(scene.spacing)
    ends = np.floor(every.min(axis=0) - reach), np.ceil(every.max(axis=0) + 1 + reach)
    return tuple(map(slice, *(end.clip(0, scene.shape).astype(int).tolist() for end in ends)))


def _window(scene: Scene, objects: list[Integers], places: list[Integers]) -> Scaling:
    """Keep intensities linear around those of the objects, so that air and bone set no scale."""
    drawn = scene.values[:, *np.concatenate(objects).T].astype(float)
    low, middle, high = np.quantile(drawn, [0.16, 0.5, 0.84], axis=1)
    contrast = abs(scene.values[:, *np.concatenate(places).T] - middle[:, None]).mean(axis=1)
    unit = np.maximum(SETTINGS.window * (high - low) / 2, contrast / 5)  # it may have no noise
    return Scaling(Scale(middle, np.where(unit > 0, unit, 1)), compressed=True)


@dataclass(frozen=True)
class _Objects:
    """Finds objects on the coarse grid, so that the full solve covers only their surroundings."""

    discriminant: Discriminant
    objects: tuple[int, ...]
    background: int | None
    recurrence: float | None

    @property
    def coarse(self) -> Coarse:
        return self.discriminant.coarse

    @property
    def regions(self) -> list[list[int]]:
        """Each object, and then all recurring classes as one."""
        recurring = [k for k in range(len(self.coarse.seeds)) if k not in self.objects]
        return [[k] for k in self.objects] + [recurring] * bool(recurring)

    def labelled(self, costs: Floats) -> tuple[Integers, float]:
        """Return the coarse classes (their number outside the mask) and `Evidence.undecided`."""
        scene, seeds = self.coarse.scene, self.coarse.seeds
        mixture = Appearance.fit([scene.values[:, own] for own in seeds], SETTINGS.mixture_blur)
        costs = costs + SETTINGS.object_weights[1] * mixture.costs(scene.values)
        costs[seeds.any(axis=0) & ~seeds] += _RULED_OUT
        alpha = edges.weigh(defaults.ALPHA, 1.0, scene)
        problem = Problem(
            scene.shape, len(seeds), lambda rows: costs[:, rows], alpha, scene.spacing, scene.inside
        )
        solver = SolverSettings(tol=0.02, max_num_iter=100)
        classes = backends.on_cpu(
            lambda name: loop.run(problem, replace(solver, backend=name))[0].classes()
        )
        # A connected component without a stroke goes to its next cheapest class.
        for index in sorted(self.objects, key=lambda k: k == self.background):
            stray = components.without_seeds(classes == index, seeds[index])
            rivals = costs[:, stray]
            rivals[index] = np.inf
            classes[stray] = rivals.argmin(axis=0)
        for index, marks in enumerate(seeds):  # a coarse voxel may hold several strokes
            if not (classes == index).any():
                classes[marks] = index
        return classes, self._undecided(classes, costs)

    def reaches_border(self, classes: Integers, box: Box, grid: Box) -> bool:
        """Tell whether an object comes so near a side of `box` that it may go on beyond it."""
        found = bounding_box((classes != self.background) & (classes < len(self.coarse.seeds)))
        return any(
            (own.start <= SETTINGS.band and part.start > 0)
            or (own.stop >= size - SETTINGS.band and part.stop < limit.stop)
            for own, size, part, limit in zip(found, classes.shape, box, grid, strict=True)
        )

    def model(self, classes: Integers, costs: Floats, undecided: float, box: Box) -> StrokeModel:
        """Return the model on the fine grid, cut down to the objects if there is a background."""
        from scipy import ndimage

        coarse = self.coarse
        # A coarse voxel has more volume for its surface, which the weight of the costs undoes.
        costs = costs / np.float32(np.prod(coarse.lattice.factors) ** (1 / classes.ndim))
        covered = np.zeros(classes.shape, bool)
        for region in self.regions:
            own = np.isin(classes, region) | coarse.seeds[region].any(axis=0)
            near = ndimage.maximum_filter(own, 2 * SETTINGS.band + 1)
            costs[region] += np.float32(_RULED_OUT) * ~near
            covered |= near & (self.background not in region)
        cells = whole(classes.shape)
        if self.background is not None:
            cells = grown(bounding_box(covered), 1, cells)
        sides = zip(cells, coarse.lattice.factors, coarse.fine.shape, strict=True)
        inner = tuple(slice(part.start * n, min(part.stop * n, size)) for part, n, size in sides)
        term = StrokeTerm(
            coarse.scaling,
            coarse.fine.values[:, *inner],
            _mixture(coarse),
            SETTINGS.object_weights[1],
            replace(coarse.lattice, shape=extent(inner)),
            (costs - costs[0])[:, *cells],
            Evidence(
                self.recurrence,
                self.discriminant.held_out_accuracy(),
                undecided,
            ),
        )
        return StrokeModel(term, shifted(inner, box, 1), self.objects, self.background)

    def _undecided(self, classes: Integers, costs: Floats) -> float:
        """Return the greatest fraction of an object in which another class nearly ties with it."""
        found = []
        for k in set(self.objects) - {self.background}:
            own = costs[:, (classes == k) & ~self.coarse.seeds[k]]
            margins = np.delete(own, k, axis=0).min(axis=0) - own[k]
            found.append(np.count_nonzero(margins < SETTINGS.undecided) / max(len(margins), 1))
        return float(max(found))
