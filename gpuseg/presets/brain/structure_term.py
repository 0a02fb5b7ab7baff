"""The costs of the structures at each voxel. `structure_model` states the model."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuseg.base import threads
from gpuseg.base.arrays import Array, Booleans, Box, Floats, Integers, extent, row_runs, shifted
from gpuseg.base.cuda import structs
from gpuseg.base.cuda.launch import Kernels, cupy, upload
from gpuseg.energy.cuda import FusedTerm
from gpuseg.imaging.scaling import Scaling
from gpuseg.imaging.scene import Scene
from gpuseg.potts.problem import SomeCosts
from gpuseg.presets.brain import parcels, structures, template
from gpuseg.presets.brain.structures import ABSENT, CANDIDATES, NATS
from gpuseg.presets.brain.transform import Transform

EXCLUDED = 1e6
"""The cost of a structure that is no candidate at a voxel."""

_PROBABILITIES = np.exp(-NATS * np.arange(ABSENT + 1), dtype=np.float32)


class Likelihoods(NamedTuple):
    """The arrays have a row for each class."""

    planes: Floats
    """A class costs the value of its plane at (x, 1)."""
    shifts: Floats
    """What is added to that away from the deep nuclei."""
    deep: Floats
    """How near to the deep nuclei a voxel is, for each unit of the class's probability."""
    deep_weight: float
    """The factor on the tissues' costs near them."""

    def costs(self, values: Floats, classes: Integers, priors: Integers) -> Floats:
        """Return those of the intensities, (channels, n), for the candidates, (candidates, n)."""
        classes = classes.astype(np.intp)
        *slopes, levels = self.planes.T.astype(np.float32)
        costs = levels.take(classes)
        for slope, channel in zip(slopes, values, strict=True):
            costs += slope.take(classes) * channel
        tissues, chances = costs[1:], _PROBABILITIES.take(priors[1:])
        deep = (chances * self.deep.astype(np.float32).take(classes[1:])).sum(axis=0)
        cortical = 1 - np.minimum(deep / chances.sum(axis=0), 1)
        tissues += cortical * self.shifts.astype(np.float32).take(classes[1:])
        tissues -= tissues.min(axis=0)
        tissues *= np.float32(self.deep_weight) + cortical * np.float32(1 - self.deep_weight)
        return costs


@dataclass(frozen=True, eq=False)
class Candidates:
    """The registered atlas within a mask."""

    space: Transform
    box: Box
    """The place of the mask in the scan."""
    inside: Booleans | None
    has_parcels: bool = False

    def of_rows(self, rows: slice) -> tuple[Integers, Integers, Integers]:
        """Return the flat indices of the mask in some rows, and their `structures.candidates`."""
        assert self.inside is not None
        index = np.flatnonzero(self.inside[rows])
        places = self.space.places((*shifted((rows,), self.box[:1], 1), *self.box[1:]))
        candidates = parcels.candidates if self.has_parcels else structures.candidates
        return index, *candidates(places.reshape(3, -1).take(index, axis=1))

    @cached_property
    def packed(self) -> Array:
        """(*grid, 8) bytes: the classes and the costs of each voxel's candidates."""
        assert self.inside is not None
        packed = np.zeros((*self.inside.shape, 2 * CANDIDATES), np.uint8)

        def fill(rows: slice) -> None:
            index, classes, priors = self.of_rows(rows)
            packed[rows].reshape(-1, 2 * CANDIDATES)[index] = np.vstack([classes, priors]).T

        threads.each(fill, row_runs(self.inside.shape, 1 << 17))
        return packed

    def on_gpu(self) -> Array:
        """Return `packed` there. For a large scan, the atlas itself is worth uploading."""
        if 4 * math.prod(extent(self.box)) < len(structures.load()):
            return upload(self.packed, np.uint8)
        return self.looked_up_on_gpu()

    def looked_up_on_gpu(self) -> Array:
        classes, has_parcels = structures.CLASS_OF_KIND, self.has_parcels
        atlas = {
            "entries": upload(structures.load().view(np.uint8), np.uint8),
            "parcels": upload(parcels.load(), np.uint8) if has_parcels else None,
            "classes": upload(
                parcels.CLASS_OF_STRUCTURE[classes] if has_parcels else classes, np.uint8
            ),
            "kinds": len(structures.KINDS),
            "first_parcel": parcels.FIRST,
            "grid": structs.grid(template.FINE_SHAPE),
        }
        places = self.space.places_on_gpu(self.box)
        packed, size = cupy().empty((*places.shape[1:], 2 * CANDIDATES), np.uint8), places[0].size
        Kernels("candidates.cu").launch(
            "find_candidates", size, atlas=atlas, places=places, size=size, packed=packed
        )
        return packed


@dataclass(frozen=True, eq=False)
class StructureTerm:
    candidates: Candidates
    scaling: Scaling
    likelihoods: Likelihoods
    prior_weight: float

    @property
    def count(self) -> int:
        return len(self.likelihoods.planes)

    @property
    def effort(self) -> float:
        return CANDIDATES

    def ready(self, scene: Scene, alpha: float | Floats) -> "StructureTerm":
        return self

    def on_gpu(self, scene: Scene, alpha: float | Array) -> FusedTerm:
        planes, shifts, deep, deep_weight = self.likelihoods
        arguments = {
            "candidates": self.candidates.on_gpu(),
            "table": upload(np.column_stack([planes, shifts, deep]), np.float32),
            "deep_weight": deep_weight,
            "nats": NATS,
            "prior_weight": self.prior_weight,
            "excluded": EXCLUDED,
        }
        return FusedTerm(
            "structures.cu", "structure_costs", self.scaling, self.count, scene, arguments
        )

    def cropped(self, box: Box) -> "StructureTerm":
        whole = self.candidates
        assert whole.inside is not None
        part = replace(whole, box=shifted(box, whole.box, 1), inside=whole.inside[box])
        return replace(self, candidates=part)

    def costs(self, scene: Scene, rows: slice, reach: float) -> Array | SomeCosts:
        index, classes, priors = self.candidates.of_rows(rows)
        values = self.scaling.of_rows(scene, rows)
        shape, values = values.shape[1:], values.reshape(len(values), -1).take(index, axis=1)
        some = self.likelihoods.costs(values, classes, priors)
        some += priors * np.float32(NATS * self.prior_weight)
        some -= some.min(axis=0)

        is_dense = reach > EXCLUDED / 2 or not len(index)
        present = np.bincount(classes.ravel(), minlength=self.count) + is_dense > 0
        costs = np.full((present.sum(), np.prod(shape)), EXCLUDED, np.float32)
        starts = (np.cumsum(present) - 1) * costs.shape[1]
        for candidate in reversed(range(CANDIDATES)):  # an absent one repeats the first tissue
            costs.ravel()[starts.take(classes[candidate]) + index] = some[candidate]
        costs = costs.reshape(-1, *shape)
        return costs if is_dense else SomeCosts(costs, np.flatnonzero(present).tolist())
