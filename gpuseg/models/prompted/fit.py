"""Fit the model of objects. A class k costs

    -a log P(k | texture(x)) - b log P(k | intensities(x))
        + c d_k(x) / (the sum of the two least d_j(x)) + e outside(x) + f max(t_k - s_k(x), 0).

The probabilities are those of a Gaussian mixture for each class, as in GrabCut [1]. d_k is the
geodesic distance to the strokes of class k [2], along which edges of the image are long. outside is
the distance from the box around all strokes, and counts for objects but not for their background.
In a volume, s_k is a smooth function that is 1 on the strokes of class k and 0 on the others.
With pretrained features, `gpuseg.models.dinov2.likeness` adds a term.

[1] C. Rother, V. Kolmogorov and A. Blake, "GrabCut: interactive foreground extraction using
    iterated graph cuts", ACM Transactions on Graphics 23(3), 2004.
[2] A. Criminisi, T. Sharp and A. Blake, "GeoS: geodesic image segmentation", ECCV 2008.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuseg.base import blas, defaults
from gpuseg.base.arrays import Box, Floats, Integers, extent, grown, shifted, whole
from gpuseg.base.inspection import bounding_box
from gpuseg.energy import constraints, edges
from gpuseg.imaging.scaling import Scaling
from gpuseg.imaging.scene import Scene
from gpuseg.models.dinov2.likeness import Likeness
from gpuseg.models.prompted import location, two_sides
from gpuseg.models.prompted.model import SeededObjects
from gpuseg.models.prompted.settings import ObjectSettings
from gpuseg.models.prompted.two_sides import RULED_OUT
from gpuseg.models.strokes.coarse import Coarse
from gpuseg.models.strokes.evidence import Evidence
from gpuseg.models.strokes.mixture import Appearance
from gpuseg.models.strokes.term import StrokeTerm
from gpuseg.potts import backends, loop
from gpuseg.potts.problem import Problem
from gpuseg.potts.settings import SolverSettings

SETTINGS = ObjectSettings()


@blas.single_threaded()
def fit(
    scene: Scene,
    places: list[Integers],
    objects: tuple[int, ...],
    background: int | None,
    evidence: Evidence,
    likeness: Likeness | None = None,
) -> SeededObjects:
    """Fit the model to a scene on the host, whose seeds are at `places`."""
    things, margin = [k for k in objects if k != background], SETTINGS.margin
    while True:
        coarse, box = surroundings(scene, places, things, None if background is None else margin)
        locator = _Objects(coarse, objects, background)
        costs = SETTINGS.location_weight * location.distances(coarse, locator.regions)
        costs += SETTINGS.texture_weight * _texture_costs(coarse)
        if likeness is not None:
            costs += likeness.costs(coarse.lattice, box)
        if background is not None:
            costs[background] -= SETTINGS.outside_weight * location.outside(coarse)
        if background is not None and len(box) == 3:
            off = location.off_surface(coarse, locator.regions, background, SETTINGS)
            costs += SETTINGS.surface_weight * off
        classes, undecided = locator.labelled(costs)
        if not locator.reaches_border(classes, box, whole(scene.shape)):
            break
        margin *= 3

    evidence = evidence._replace(undecided=undecided)
    if undecided > SETTINGS.max_undecided[locator.look_alike]:
        evidence = evidence.warned(
            f"{undecided:.0%} of an object could nearly as well belong to another label, so its "
            "outline is uncertain; add strokes on both sides of its boundary"
        )
    is_sparse = sum(map(len, places)) < coarse.fine.count / 2  # a label map leaves no room to grow
    least = {k: SETTINGS.min_growth * len(places[k]) for k in things if is_sparse}
    term, inner = locator.term(classes, costs)
    inner, weights = shifted(inner, box, 1), likeness.provenance if likeness else None
    return SeededObjects(coarse.scaling, term, inner, objects, background, least, evidence, weights)


def surroundings(
    scene: Scene, places: list[Integers], objects: list[int], margin: float | None
) -> tuple[Coarse, Box]:
    """Return the image around the strokes, or without a `margin` all of it, on a coarse grid."""
    box = whole(scene.shape) if margin is None else _around(scene, places, margin)
    scaling = _window(scene, [places[k] for k in objects], places)
    return Coarse.around(scene, box, places, scaling, SETTINGS.nodes[len(box) > 2]), box


def _texture_costs(coarse: Coarse) -> Floats:
    """Return the costs of mixtures of the smoothed channels and the log of the local contrast."""
    values = coarse.scene.values
    smooth = coarse.blurred(values, coarse.steps)
    variance = coarse.blurred((values - smooth).mean(axis=0, keepdims=True) ** 2, coarse.steps)
    stack = two_sides.with_contrast(smooth, variance)
    return Appearance.fit([stack[:, seed] for seed in coarse.seeds]).costs(stack)


def _around(scene: Scene, places: list[Integers], margin: float) -> Box:
    """Return the box around the strokes, with a margin that is a fraction of their extent."""
    every = np.concatenate(places)
    reach = margin * ((np.ptp(every, axis=0) + 8) * scene.spacing).max() / np.array(scene.spacing)
    ends = np.floor(every.min(axis=0) - reach), np.ceil(every.max(axis=0) + 1 + reach)
    return tuple(map(slice, *(end.clip(0, scene.shape).astype(int).tolist() for end in ends)))


def _window(scene: Scene, objects: list[Integers], places: list[Integers]) -> Scaling:
    drawn, every = (scene.values[:, *np.concatenate(points).T] for points in (objects, places))
    return two_sides.window(drawn, every)


@dataclass(frozen=True)
class _Objects:
    """Finds objects on the coarse grid, so that the full solve covers only their surroundings."""

    coarse: Coarse
    objects: tuple[int, ...]
    background: int | None

    @property
    def regions(self) -> list[list[int]]:
        """Each object, and then all recurring classes as one."""
        recurring = [k for k in range(len(self.coarse.seeds)) if k not in self.objects]
        return [[k] for k in self.objects] + [recurring] * bool(recurring)

    @cached_property
    def mixture(self) -> Appearance:
        return Appearance.fit([self.coarse.scene.values[:, seed] for seed in self.coarse.seeds])

    @property
    def look_alike(self) -> bool:
        """Whether intensities tell the strokes apart hardly better than chance."""
        values, seeds = self.coarse.scene.values, self.coarse.seeds
        chances = [
            self.mixture.probabilities(values[:, at])[k].mean() for k, at in enumerate(seeds)
        ]
        return bool(np.mean(chances) < 1.1 / len(seeds))

    def labelled(self, costs: Floats) -> tuple[Integers, float]:
        """Return the coarse classes (their number outside the mask) and `Evidence.undecided`."""
        scene, seeds = self.coarse.scene, self.coarse.seeds
        costs = costs + SETTINGS.mixture_weight * self.mixture.costs(scene.values)
        costs[seeds.any(axis=0) & ~seeds] += RULED_OUT
        alpha = edges.weigh(defaults.ALPHA, 1.0, scene)
        problem = Problem(
            scene.shape, len(seeds), lambda rows: costs[:, rows], alpha, scene.spacing, scene.inside
        )
        solver = SolverSettings(tol=0.02, max_num_iter=100)
        classes = backends.on_cpu(
            lambda name: loop.run(problem, replace(solver, backend=name))[0].classes()
        )
        # A connected component without a stroke goes to the cheapest class that may still take it.
        order = sorted(self.objects, key=lambda k: k == self.background)
        for place, index in enumerate(order):
            stray = constraints.without_seeds(classes == index, seeds[index])
            rivals = costs[:, stray]
            rivals[order[:place]] += RULED_OUT
            rivals[index] = np.inf
            classes[stray] = rivals.argmin(axis=0)
        for index, marks in enumerate(seeds):  # a coarse voxel may hold several strokes
            if not (classes == index).any():
                classes[marks] = index
        return classes, self._undecided(classes, costs)

    def reaches_border(self, classes: Integers, box: Box, grid: Box) -> bool:
        """Tell whether an object comes so near a side of `box` that it may go on beyond it."""
        reached = bounding_box((classes != self.background) & (classes < len(self.coarse.seeds)))
        return any(
            (span.start <= SETTINGS.band and part.start > 0)
            or (span.stop >= size - SETTINGS.band and part.stop < limit.stop)
            for span, size, part, limit in zip(reached, classes.shape, box, grid, strict=True)
        )

    def term(self, classes: Integers, costs: Floats) -> tuple[StrokeTerm, Box]:
        """Return the costs on the fine grid, and their box: the objects', given a background."""
        from scipy import ndimage

        coarse = self.coarse
        # A coarse voxel has more volume for its surface, which the weight of the costs undoes.
        costs = costs / np.float32(np.prod(coarse.lattice.factors) ** (1 / classes.ndim))
        covered = np.zeros(classes.shape, bool)
        for region in self.regions:
            members = np.isin(classes, region) | coarse.seeds[region].any(axis=0)
            near = ndimage.maximum_filter(members, 2 * SETTINGS.band + 1)
            costs[region] += np.float32(RULED_OUT) * ~near
            covered |= near & (self.background not in region)
        cells = whole(classes.shape)
        if self.background is not None:
            cells = grown(bounding_box(covered), 1, cells)
        inner = coarse.lattice.fine_box(cells)
        term = StrokeTerm(
            coarse.scaling,
            coarse.fine.values[:, *inner],
            Appearance.fit([coarse.fine.values[:, *points.T] for points in coarse.places]),
            SETTINGS.mixture_weight,
            replace(coarse.lattice, shape=extent(inner)),
            (costs - costs[0])[:, *cells],
        )
        return term, inner

    def _undecided(self, classes: Integers, costs: Floats) -> float:
        """Return the greatest fraction of an object in which another class nearly ties with it."""
        fractions = []
        for k in set(self.objects) - {self.background}:
            candidates = costs[:, (classes == k) & ~self.coarse.seeds[k]]
            margins = np.delete(candidates, k, axis=0).min(axis=0) - candidates[k]
            fractions.append(np.count_nonzero(margins < SETTINGS.undecided) / max(len(margins), 1))
        return float(max(fractions))
