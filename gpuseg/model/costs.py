"""Turn a fitted model into the costs of a scene, some rows at a time, on either device."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from gpuseg.base.arrays import Array, Booleans, Box, Floats, Module, move, namespace, shifted
from gpuseg.model.intensity.parameters import BiasField, IntensityModel
from gpuseg.model.scene import Scene
from gpuseg.potts.problem import Problem, SomeCosts

_ATLAS_ERRORS = 0.1
"""An atlas never fits exactly, so at this share of the voxels it is taken to say nothing."""


class DataTerm(Protocol):
    """What each class costs at each voxel, before priors and seeds."""

    @property
    def count(self) -> int:
        """The number of classes."""

    def costs(self, scene: Scene, rows: slice, reach: float) -> Array | SomeCosts:
        """Return (classes, rows, ...) on the scene's device.

        A class may be left out where it costs over `reach` more than the cheapest.
        """


@dataclass(frozen=True)
class Costs:
    """The whole energy of a scene: its data term, priors and seeds, and the cost of boundaries."""

    scene: Scene
    data: DataTerm
    alpha: float
    metric: str
    edges: Floats | None = None
    """The weight at each voxel, if it is not `alpha` everywhere. That is then its mean."""
    prior_weight: float = 0.0
    connected: tuple[int, ...] = ()
    """The classes whose every part must hold one of their seeds; without seeds, have one part."""
    forbidden: Mapping[int, Booleans] = field(default_factory=dict)
    """Where some classes are ruled out, to that end."""
    surround: tuple[Scene, int] | None = None
    """If `scene` is only a box of a larger one: that scene, and the class of all the rest of it."""

    def problem(self, xp: Module, scored: Box | None = None) -> Problem:
        """Return the problem for a back end that works on the arrays of `xp`."""
        scene = self.scene.on(xp)
        alpha = self.alpha if self.edges is None else move(self.edges, xp)
        rows = _Rows(replace(self, scene=scene))
        problem = Problem(
            scene.shape,
            self.data.count,
            rows,
            alpha,
            scene.spacing,
            scene.inside,
            self.metric,
            scored,
        )
        return replace(problem, costs=replace(rows, reach=problem.reach * problem.unit))


@dataclass(frozen=True)
class _Rows:
    """Makes costs as the solver asks for them, so that they never exist as a whole."""

    of: Costs
    reach: float = np.inf

    def __call__(self, rows: slice) -> Array | SomeCosts:
        scene = self.of.scene
        forbidden = {k: where[rows] for k, where in self.of.forbidden.items() if where[rows].any()}
        if scene.priors is None and scene.seeds is None and not forbidden:
            return self.of.data.costs(scene, rows, self.reach)
        costs = self.of.data.costs(scene, rows, np.inf)
        assert not isinstance(costs, SomeCosts)
        if scene.priors is not None:
            costs = costs + self.of.prior_weight * prior_costs(scene.priors[:, rows])
        if forbidden:
            costs, dear = costs.copy(), costs.max(axis=0) + _ruled_out(self.of.alpha)
            for index, where in forbidden.items():
                costs[index] = scene.xp.where(move(where, scene.xp), dear, costs[index])
        if scene.seeds is not None:
            costs = _with_seeds(costs, scene.seeds[rows], self.of.alpha)
        return costs


@dataclass(frozen=True)
class IntensityTerm:
    """How much less likely each class is than the likeliest, by the voxel's intensities."""

    model: IntensityModel

    @property
    def count(self) -> int:
        return len(self.model.classes.means)

    def costs(self, scene: Scene, rows: slice, reach: float) -> Array:
        box = (*shifted((rows,), scene.box[:1], 1), *scene.box[1:])
        values = corrected(self.model, scene.values[:, rows], None, box)
        planes = scene.xp.asarray(self.model.planes.astype(np.float32).transpose(1, 2, 0))
        costs = None
        for *slopes, level in planes.reshape(*planes.shape, *(1,) * len(box)):
            plane = slopes[0] * values[0]
            for slope, channel in zip(slopes[1:], values[1:], strict=True):
                plane += slope * channel
            plane += level
            costs = plane if costs is None else scene.xp.maximum(costs, plane, out=costs)
        assert costs is not None
        costs -= costs.min(axis=0)
        return costs


@dataclass(frozen=True)
class DenseTerm:
    """Costs that were worked out on the host, (classes, *grid)."""

    values: Floats

    @property
    def count(self) -> int:
        return len(self.values)

    def costs(self, scene: Scene, rows: slice, reach: float) -> Array:
        return move(self.values[:, rows], scene.xp)


def corrected(model: IntensityModel, values: Array, inside: Array | None, box: Box) -> Array:
    """Return the scaled intensities, without their shading, of one box of the grid."""
    field = None if model.field is None else shading(model.field, box, namespace(values))
    return model.scale.apply(values, inside, field)


def shading(field: BiasField, box: Box, xp: Module) -> Array:
    """Return the field on a box of the grid, (channels, ...)."""
    log = xp.asarray(field.coefficients.astype(np.float32))
    for axis, part in enumerate(box):
        terms = xp.asarray(field.basis(axis)[part])
        # Sums of products, not a matrix product, whose rounding would depend on the box.
        parts, log = log, log[:, 0][..., None] * terms[:, 0]
        for k in range(1, terms.shape[1]):
            log += parts[:, k][..., None] * terms[:, k]
    return xp.exp(xp.clip(log, *field.limits, out=log), out=log)


def prior_costs(priors: Array) -> Array:
    """Return -log of (classes, ...), scaled to sum to 1. Where all are zero, all cost the same."""
    xp = namespace(priors)
    with np.errstate(invalid="ignore"):  # anything may lie outside the mask
        shares = xp.fmax(priors.astype(np.float32), 0)
        shares /= xp.maximum(shares.sum(axis=0), np.float32(1e-30))
        return -xp.log((1 - _ATLAS_ERRORS) * xp.fmin(shares, 1) + _ATLAS_ERRORS / len(priors))


def _ruled_out(alpha: float) -> np.float32:
    return np.float32(min(200 * (1 + alpha), 1e38))


def _with_seeds(costs: Array, seeds: Array, alpha: float) -> Array:
    """Make the other classes so dear under a seed that `Problem.reduce` forbids them."""
    xp = namespace(costs)
    if not seeds.any():
        return costs
    numbers = xp.arange(1, len(costs) + 1).reshape(-1, *(1,) * seeds.ndim)
    seeded = xp.where(seeds == numbers, np.float32(0), _ruled_out(alpha))
    return xp.where(seeds > 0, seeded, costs)
