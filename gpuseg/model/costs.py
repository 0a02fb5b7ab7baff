"""Turn a fitted model into the costs of a scene, some rows at a time, on either device."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol, runtime_checkable

import numpy as np

from gpuseg.base.arrays import Array, Booleans, Box, Floats, Module, move, whole
from gpuseg.model import constraints, edges
from gpuseg.model.cuda import constraints as cuda_constraints
from gpuseg.model.cuda import edges as cuda_edges
from gpuseg.model.cuda import terms as cuda_terms
from gpuseg.model.edges import Edges
from gpuseg.model.scene import Scene
from gpuseg.potts.problem import Problem, SomeCosts


class ReadyTerm(Protocol):
    def costs(self, scene: Scene, rows: slice, reach: float) -> Array | SomeCosts:
        """Return (classes, rows, ...) on the scene's device.

        A class may be left out where it costs over `reach` more than the cheapest.
        """


class DataTerm(Protocol):
    """What each class costs at each voxel, before priors and seeds."""

    @property
    def count(self) -> int:
        """The number of classes."""

    def ready(self, scene: Scene, alpha: float | Floats) -> ReadyTerm:
        """Do on the host what all rows and all solves share. `model.cuda` does so on a GPU."""


@runtime_checkable
class Croppable(Protocol):
    def cropped(self, box: Box) -> DataTerm:
        """Return the term for a box of its scene."""


@dataclass(frozen=True)
class Boundaries:
    """The settings of the total variation term."""

    alpha: float
    metric: str
    edge_weight: float = 0.0

    @property
    def follow_edges(self) -> bool:
        return bool(self.alpha and self.edge_weight)


@dataclass(frozen=True)
class Costs:
    """The whole energy of a scene: its data term, priors and seeds, and the cost of boundaries."""

    scene: Scene
    data: DataTerm
    alpha: float
    metric: str
    edges: Edges | None = None
    """If boundaries follow them, `alpha` is the mean of their weights."""
    prior_weight: float = 0.0
    connected: tuple[int, ...] = ()
    """The classes whose connected components must each hold a seed, or without seeds be one."""
    surround: tuple[Scene, int] | None = None
    """If `scene` is only a box of a larger one: that scene, and the class of all the rest of it."""

    def weights(self, scene: Scene) -> float | Array:
        """Return the weights of the total variation, for the scene on either device."""
        weigh = edges.of_image if scene.xp is np else cuda_edges.of_image
        if self.edges is None or not self.alpha:
            return self.alpha
        if self.edges.relative is not None:
            return move(edges.with_mean(self.alpha, *self.edges.relative), scene.xp)
        return weigh(self.alpha, self.edges, scene)

    def with_edges_kept(self) -> "Costs":
        """Compute the edge weights now, so that a change of alpha only has to scale them."""
        if self.edges is None or self.edges.relative is not None:
            return self
        relative = edges.relative_weights(self.edges, self.scene)
        return replace(self, edges=replace(self.edges, relative=relative))

    def cropped(self, box: Box) -> "Costs":
        """Return the costs within a box of a scene on the host, as they are in all of it."""
        if box == whole(self.scene.shape):
            return self
        assert isinstance(self.data, Croppable)
        costs = self.with_edges_kept()
        part = replace(self, scene=self.scene.cropped(box), data=self.data.cropped(box))
        if costs.edges is None or costs.edges.relative is None:
            return part
        weights, mean = costs.edges.relative
        return replace(part, edges=replace(costs.edges, relative=(weights[box], mean)))

    def on(self, xp: Module, given: Array | None = None) -> "DeviceCosts":
        """Bring the scene to the device of `xp`, and weigh its edges unless that is `given`."""
        scene = self.scene.on(xp)
        weights = self.weights(scene) if given is None else given
        if xp is np:
            return DeviceCosts(self, scene, weights, self.data.ready(scene, weights))
        return DeviceCosts(self, scene, weights, cuda_terms.ready(self.data, scene, weights))


@dataclass(frozen=True)
class DeviceCosts:
    """Costs on one device. They are made as the solver asks for them, and never exist whole."""

    costs: Costs
    scene: Scene
    weights: float | Array
    data: ReadyTerm
    forbidden: Mapping[int, Booleans] = field(default_factory=dict)
    """Where some classes are ruled out, so that they stay connected."""

    def problem(self, scored: Box | None = None) -> Problem:
        scene, count, reach = self.scene, self.costs.data.count, np.inf
        problem = Problem(
            scene.shape,
            count,
            lambda rows: self._rows(rows, reach),
            self.weights,
            scene.spacing,
            scene.inside,
            self.costs.metric,
            scored,
        )
        reach = problem.reach * problem.unit
        return problem

    def _rows(self, rows: slice, reach: float) -> Array | SomeCosts:
        scene = self.scene
        forbidden = {k: where[rows] for k, where in self.forbidden.items() if where[rows].any()}
        if scene.priors is None and scene.seeds is None and not forbidden:
            return self.data.costs(scene, rows, reach)
        costs = self.data.costs(scene, rows, np.inf)
        assert not isinstance(costs, SomeCosts)
        constrained = (constraints if scene.xp is np else cuda_constraints).constrained
        return constrained(costs, scene, rows, self.costs.prior_weight, forbidden, self.costs.alpha)
