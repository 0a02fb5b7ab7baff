"""Affine registration of the atlas to a head of any contrast.

The transform T takes the image's voxels x into the atlas, whose classes k have the probabilities
p_k. It maximises the mean over a sample of the voxels of

    log sum_k p_k(T x) P(I(x) | k) / P(I(x)),

which is a mutual information between the image and the atlas [1]. Scalp, skull and air are classes
too, so they explain what is not brain. Gauss-Newton steps on T alternate with updates of the
histograms P(I | k), from several starts on a smoothed atlas and then the best on the sharp one.

The steps are computed in float64. They look up the nearest voxel of the atlas and the nearest bin,
so one rounding error that tips a look-up sends them along another path. In float32 that happened
between BLAS libraries, and changed up to 2% of the labels.

[1] E. D'Agostino, F. Maes, D. Vandermeulen and P. Suetens, "Non-rigid atlas-to-image registration
    by minimization of class-conditional image entropy", MICCAI 2004.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Booleans, Floats
from gpuseg.presets.brain import atlas, likelihood, search, template
from gpuseg.presets.brain.head import Head
from gpuseg.presets.brain.likelihood import Likelihood
from gpuseg.presets.brain.search import Pose


class Level(NamedTuple):
    points: int
    iterations: int
    shell: float
    """The mm around the brain from which voxels are drawn too."""
    is_sharp: bool
    """Whether the atlas is the one at 2 mm."""


@dataclass(frozen=True)
class RegistrationSettings:
    starts: tuple[int, int] = (4, 12)
    """The poses that are tried at first, and at the most. Half are upright."""
    certain: float = 0.24
    """The objective in nats from which no more are tried. Wrong fits stay below 0.2."""
    first: Level = Level(3000, 8, 30.0, is_sharp=False)  # noqa: RUF009 - it is immutable
    """For each start. The outline of the head draws it in from afar."""
    levels: tuple[Level, ...] = (Level(6000, 8, 14.0, True), Level(12000, 10, 9.0, True))
    """For the best start. These end within the scalp, whose thickness varies."""
    upright: float = 0.01
    """The nats by which another pose must beat an upright one, if the image has an orientation."""
    stiffness: float = 0.4
    """The nats for each squared strain, which holds what a thin slab does not determine."""
    tolerance: float = 0.1
    """The movement in mm at which the steps stop."""
    scales: tuple[float, float] = (0.65, 1.2)
    """The least and greatest plausible stretch along any direction."""


SETTINGS = RegistrationSettings()

_REACH = (50, 50, 50, 1)  # the mm by which each column of an affine change moves a typical voxel


@dataclass(frozen=True)
class Registration:
    """The image has the atlas's point y at `matrix` y + `shift`."""

    matrix: Floats
    shift: Floats
    information: float
    """The objective, in nats."""
    likelihood: Likelihood

    @property
    def is_plausible(self) -> bool:
        stretches, (least, most) = np.linalg.svd(self.matrix)[1], SETTINGS.scales
        return bool(least < stretches.min() and stretches.max() < most)

    def in_atlas(self, places: Floats) -> Floats:
        """Return (3, n) of the image in the atlas's coordinates."""
        inverse = np.linalg.inv(self.matrix).astype(places.dtype)
        return inverse @ (places - self.shift.astype(places.dtype)[:, None])


def register(head: Head, is_oriented: bool) -> tuple[Registration, Floats]:
    """Also returns a first estimate of the bias field, to which the likelihood's is relative."""
    poses = search.poses(head.values / head.local_mean(), head.steps)
    starts = list(itertools.islice(poses, SETTINGS.starts[0]))
    attempts = [_best_of(head, starts, is_oriented)]
    # A poor fit is rare, and worth the time to follow each start to its end.
    for start in itertools.islice(itertools.chain(starts, poses), SETTINGS.starts[1]):
        if attempts[-1][0].is_plausible and attempts[-1][0].information > SETTINGS.certain:
            break
        attempts.append(_best_of(head, [start], is_oriented))
    return max(attempts, key=lambda attempt: (attempt[0].is_plausible, attempt[0].information))


def _best_of(head: Head, poses: list[Pose], is_oriented: bool) -> tuple[Registration, Floats]:
    centre = np.median([pose.shift for pose in poses], axis=0)
    flattened = head.values / (field := head.local_mean(centre))
    known, unknown = head.known, Likelihood.unknown(len(flattened))

    def refined(start: Registration, level: Level) -> Registration:
        return _refined(*_drawn(head, known, flattened, start, level), start, level)

    def merit(candidate: Registration) -> tuple[bool, float]:
        is_expected = is_oriented and bool(search.is_upright(candidate.matrix))
        return candidate.is_plausible, candidate.information + SETTINGS.upright * is_expected

    starts = [Registration(*pose, 0.0, unknown) for pose in poses]
    # The starts can be compared only on the same voxels.
    middle = Registration(np.eye(3), centre, 0.0, unknown)
    voxels = _drawn(head, known, flattened, middle, SETTINGS.first)
    best = max((_refined(*voxels, start, SETTINGS.first) for start in starts), key=merit)
    for level in SETTINGS.levels:
        best = refined(best, level)
    bias = best.likelihood.bias.astype(np.float32)
    return replace(best, likelihood=replace(best.likelihood, bias=bias)), field


def coverage(head: Head, registration: Registration) -> float:
    """Return the fraction of the atlas's brain that lies within the grid, and where it has data."""
    level = Level(20000, 0, -2.0, True)  # the outermost mm may be darker than a threshold on air
    has_data = ~head.unscanned | head.may_be_stripped
    return (
        _drawn(head, has_data, head.values, registration, level)[0].shape[1]
        / _points(level).shape[1]
    )


@cache
def _points(level: Level) -> Floats:
    """Return random points of the atlas in and around the brain, (3, n)."""
    coarse, reach = atlas.load()[1], np.add(template.HALF_SIZE_MM, level.shell)[:, None]
    places = np.random.default_rng(0).uniform(-reach, reach, (3, 3 * level.points))
    return places[:, coarse.depth(coarse.index(places)) > -level.shell][:, : level.points]


def _drawn(
    head: Head, known: Booleans, image: Floats, start: Registration, level: Level
) -> tuple[Floats, Floats]:
    """Return the places and the values of the voxels that the start has at the level's points."""
    index = np.floor((start.matrix @ _points(level) + start.shift[:, None]) / head.steps[:, None])
    index = index[:, ((index >= 0) & (known.shape > index.T).T).all(axis=0)].astype(int)
    index = index[:, known[*index]]
    return head.places(index).astype(float), image[:, *index].astype(float)


def _refined(places: Floats, values: Floats, now: Registration, level: Level) -> Registration:
    maps, terms = atlas.load()[not level.is_sharp], likelihood.terms_at(now.in_atlas(places))
    last: Floats
    gain, last = 0.7, np.zeros((3, 4))
    if places.shape[1] < level.points / 30:
        return replace(now, information=0.0)
    for left in reversed(range(level.iterations + 1)):
        there = now.in_atlas(places)
        index = maps.index(there)
        priors = likelihood.softened(maps.classes(index).astype(float))
        model = now.likelihood.updated(values, terms, priors)
        ratios = model.of(model.corrected(values, terms))
        evidence = (ratios * priors).sum(axis=0)
        now = replace(now, information=float(np.log(evidence).mean()), likelihood=model)
        if not left:
            break
        slopes = likelihood.softened(maps.slopes(index).astype(float))
        slopes = (slopes * ratios).sum(axis=1) / evidence
        change = _step(slopes, there, now.matrix)
        # That Hessian is only roughly right, so steps shrink when they turn back, and else grow.
        moves = change * _REACH
        gain, last = min(gain * (0.5 if (moves * last).sum() < 0 else 1.3), 3.0), moves
        if abs(moves).sum(axis=1).max() < SETTINGS.tolerance:
            break
        change *= gain
        matrix = now.matrix @ np.linalg.inv(np.eye(3) + change[:, :3])
        now = replace(now, matrix=matrix, shift=now.shift - matrix @ change[:, 3])
    return now


def _step(slopes: Floats, there: Floats, matrix: Floats) -> Floats:
    """Return the affine change in the atlas, (3, 4), for each voxel's gradient of the objective.

    The outer products of the gradients stand in for the Hessian.
    """
    jacobian = (slopes[:, None] * np.vstack([there, np.ones_like(there[:1])])).reshape(12, -1)
    normal = jacobian @ jacobian.T / there.shape[1]
    right, linear = jacobian.mean(axis=1), [0, 1, 2, 4, 5, 6, 8, 9, 10]
    strain = (matrix.T @ matrix / search.SCALE**2 - np.eye(3)) / 2
    normal[linear, linear] += SETTINGS.stiffness
    right[linear] += SETTINGS.stiffness * strain.ravel()
    return np.linalg.solve(normal + 1e-7 * np.eye(12), right).reshape(3, 4)
