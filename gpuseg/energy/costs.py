"""Turn a data term into the costs of a scene, some rows at a time, on either device."""

from dataclasses import dataclass, field, replace
from typing import Protocol, runtime_checkable

import numpy as np

from gpuseg.base.arrays import Array, Box, Floats, Module, move, trailing, whole
from gpuseg.energy import constraints, cuda, edges
from gpuseg.energy.constraints import Constraints
from gpuseg.energy.edges import Edges
from gpuseg.imaging.scene import Scene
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
        """Do on the CPU what all rows and all solves share."""

    def on_gpu(self, scene: Scene, alpha: float | Array) -> ReadyTerm:
        """Do the same for a scene on the GPU."""


@runtime_checkable
class Estimated(Protocol):
    @property
    def effort(self) -> float:
        """What `devices.is_worth_a_gpu` takes, if that is not the number of classes."""


@runtime_checkable
class Croppable(Protocol):
    def cropped(self, box: Box) -> DataTerm:
        """Return the term for a box of its scene."""


@dataclass(frozen=True)
class DenseTerm:
    """Costs that have been computed on the host."""

    values: Floats
    """(classes, *grid)."""

    @property
    def count(self) -> int:
        return len(self.values)

    def ready(self, scene: Scene, alpha: float | Floats) -> "DenseTerm":
        return self

    def on_gpu(self, scene: Scene, alpha: float | Array) -> ReadyTerm:
        return cuda.UploadedTerm(lambda rows: self.values[:, rows])

    def costs(self, scene: Scene, rows: slice, reach: float) -> Floats:
        return self.values[:, rows]

    def cropped(self, box: Box) -> "DenseTerm":
        return DenseTerm(self.values[trailing(box)])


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
    constraints: Constraints = field(default_factory=Constraints)

    @property
    def effort(self) -> float:
        return self.data.effort if isinstance(self.data, Estimated) else self.data.count

    def weights(self, scene: Scene) -> float | Array:
        """Return the weights of the total variation, for the scene on either device."""
        weigh = edges.of_image if scene.xp is np else cuda.of_image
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
        ready = self.data.ready if xp is np else self.data.on_gpu
        return DeviceCosts(self, scene, weights, ready(scene, weights))


@dataclass(frozen=True)
class DeviceCosts:
    """Costs on one device. They are made as the solver asks for them, and never exist whole."""

    costs: Costs
    scene: Scene
    weights: float | Array
    data: ReadyTerm

    def under(self, constraints: Constraints) -> "DeviceCosts":
        return replace(self, costs=replace(self.costs, constraints=constraints))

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
        forbidden = self.costs.constraints.forbidden_in(rows)
        if scene.priors is None and scene.seeds is None and not forbidden:
            return self.data.costs(scene, rows, reach)
        costs = self.data.costs(scene, rows, np.inf)
        assert not isinstance(costs, SomeCosts)
        constrained = (constraints if scene.xp is np else cuda).constrained
        return constrained(costs, scene, rows, self.costs.prior_weight, forbidden, self.costs.alpha)
