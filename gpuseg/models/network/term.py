"""Costs from a network's output."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from gpuseg.base.arrays import (
    Array,
    Box,
    Floats,
    Integers,
    first_greatest,
    in_all_channels,
    overlap,
    shifted,
    to_host,
)
from gpuseg.base.inspection import all_finite
from gpuseg.energy.constraints import Constraints
from gpuseg.energy.costs import Boundaries, Costs, ReadyTerm
from gpuseg.energy.edges import Edges
from gpuseg.imaging.scaling import Scaling
from gpuseg.imaging.scene import Scene
from gpuseg.models.network import curvature
from gpuseg.models.network.probabilities import costs_of, each_run
from gpuseg.potts.problem import SomeCosts

_NEGLIGIBLE_LOGIT = 8.0
"""A class whose logit is this much below the greatest hardly counts in a sum."""


@dataclass(frozen=True)
class NetworkTerm:
    """The negative log of a network's probabilities."""

    maps: Array
    """(classes, *grid), or (1, *grid) for a foreground."""
    logits: bool
    margins: Floats
    """As `probabilities.check` gives them."""

    @property
    def count(self) -> int:
        return max(2, len(self.maps))

    def ready(self, scene: Scene, alpha: float | Floats) -> "CorrectedTerm":
        likeliest, confidence = self.argmax(scene)
        if not np.any(alpha):
            return CorrectedTerm(self, likeliest, {})
        return CorrectedTerm(
            self, likeliest, curvature.corrections(likeliest, confidence, self.count, alpha, scene)
        )

    def on_gpu(self, scene: Scene, alpha: float | Array) -> ReadyTerm:
        from gpuseg.models.network.cuda import GpuTerm  # which imports this module

        return GpuTerm(self, scene, alpha)

    def argmax(self, scene: Scene) -> tuple[Integers, Floats]:
        """Return the likeliest classes, or their number outside the mask, and how likely."""
        classes, confidence = np.empty(scene.shape, np.uint8), np.empty(scene.shape, np.float32)

        def take(rows: slice) -> None:
            some = self.likely(rows)
            scores = -self.costs_of(some, rows)
            with np.errstate(invalid="ignore", over="ignore"):  # anything may lie outside the mask
                classes[rows] = np.array(some, np.uint8).take(first_greatest(scores))
                if self.logits:
                    confidence[rows] = 1 / np.exp(scores).sum(axis=0)
                else:
                    confidence[rows] = np.exp(scores.max(axis=0))

        each_run(take, self.maps)
        if scene.inside is not None:
            outside = ~to_host(scene.inside)
            classes[outside], confidence[outside] = self.count, 0
        return classes, confidence

    def likely(self, rows: slice) -> list[int]:
        """Return the classes that bear on the argmax of some rows, and on its confidence."""
        return self._within(rows, _NEGLIGIBLE_LOGIT * self.logits)

    def viable(self, rows: slice, reach: float) -> list[int]:
        # A correction changes the difference between two costs by at most `reach`.
        return self._within(rows, 2 * reach)

    def _within(self, rows: slice, reach: float) -> list[int]:
        """Each of many classes keeps to a few rows; the rest of its map need not be read."""
        near = self.margins[:, rows].min(axis=1) <= reach + 0.01
        near[:2] |= near.sum() < 2  # a single map would be taken for a foreground's
        return [*range(self.count)] if near.all() else np.flatnonzero(near).tolist()

    def maps_of(self, some: list[int], rows: slice) -> Array:
        return self.maps[:, rows] if len(some) == self.count else self.maps[some, rows]

    def costs_of(self, some: list[int], rows: slice) -> Floats:
        return costs_of(to_host(self.maps_of(some, rows)), self.logits)


@dataclass(frozen=True)
class CorrectedTerm:
    """The data term on the CPU, with a correction for the shrinking bias of total variation."""

    term: NetworkTerm
    likeliest: Integers
    corrections: Mapping[int, tuple[Box, Floats]]
    """For some classes, a box and what their costs gain in it."""

    def changes(self, classes: Array) -> Integers:
        """Return the voxels that each class has lost and gained against the argmax."""
        pair = self.likeliest, to_host(classes)
        changed = pair[0] != pair[1]
        return np.array(
            [np.bincount(labels[changed], minlength=self.term.count) for labels in pair]
        )

    def costs(self, scene: Scene, rows: slice, reach: float) -> Array | SomeCosts:
        some = self.term.viable(rows, reach)
        costs = self.term.costs_of(some, rows)
        for place, index in enumerate(some):
            if index in self.corrections:
                box, correction = self.corrections[index]
                (shared,) = overlap(box[:1], (rows,))
                here, there = shifted((shared,), box[:1]), (*shifted((shared,), (rows,)), *box[1:])
                if shared.stop > shared.start:
                    costs[place][there] += correction[here]
        return costs if len(some) == self.term.count else SomeCosts(costs, some)


def network_costs(
    scene: Scene, data: NetworkTerm, boundaries: Boundaries, connected: tuple[int, ...]
) -> Costs:
    """Return the costs of a network's output. Where the image is not finite, it has no edges."""
    edges, image, finite = None, scene, None
    if boundaries.follow_edges:
        if not all_finite(scene.values):
            finite = in_all_channels(scene.xp.isfinite(scene.values))
            finite = finite if scene.inside is None else finite & scene.inside
            image = replace(scene, inside=finite)
        if image.count:
            edges = Edges(boundaries.edge_weight, Scaling.robust(image, None), finite)
    constraints = Constraints(connected)
    return Costs(scene, data, boundaries.alpha, boundaries.metric, edges, 0.0, constraints)
