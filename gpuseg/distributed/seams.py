"""The terms of the certificate at the seams, where a voxel's neighbour lies in another block.

Each block hands in its borders: for each layer of voxels at a seam, the state there and one voxel
further in. A layer can be scored once the borders around it, along the same seam, have come in.
"""

import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gpuseg.base.arrays import Array, Box, extent, grown, overlap, shifted, trailing
from gpuseg.distributed.tiling import Key, Layer, Tiling
from gpuseg.potts.backends import plain
from gpuseg.potts.problem import SCORED, Problem, State, Sums


def border(problem: Problem, costs: Array, state: State) -> Array:
    """Stack all that a layer's terms need, (fields, *box). `costs` are reduced."""
    inside = True if problem.mask is None else problem.mask
    planes = [np.broadcast_to(array, (1, *problem.shape)) for array in (inside, problem.radius())]
    return np.concatenate([*planes, costs, state.u, *state.q], dtype=np.float32)


def gather(box: Box, pieces: list[tuple[Box, Array]]) -> Array:
    """Return the fields over `box` from the pieces that reach into it, and zero elsewhere."""
    out: Array = np.zeros((len(pieces[0][1]), *extent(box)), np.float32)
    for piece, fields in pieces:
        shared = overlap(box, piece)
        if all(extent(shared)):
            out[trailing(shifted(shared, box))] = fields[trailing(shifted(shared, piece))]
    return out


@dataclass(frozen=True)
class Seams:
    """The borders of one round. They are files, which all the workers of a cluster can read."""

    tiling: Tiling
    keys: frozenset[Key]
    """The blocks that have something to segment."""
    spacing: tuple[float, ...]
    metric: str
    folder: Path

    def add(self, borders: dict[Layer, Array]) -> list[Sums]:
        """Take a block's borders, and return the sums of any layers that it scores at once."""
        self.folder.mkdir(exist_ok=True)
        for layer, fields in borders.items():
            np.save(self._file(layer), fields)
        return []

    def rest(self, key: Key) -> list[Sums]:
        """Score a block's other layers, after all blocks have been added."""
        return [
            self._score(
                layer, {other: np.load(self._file(other), "r") for other in self._near(layer)}
            )
            for layer in self.tiling.peel(key)[1]
        ]

    def _file(self, layer: Layer) -> Path:
        return self.folder / f"{'_'.join(map(str, (*layer.key, layer.axis, layer.place)))}.npy"

    def _near(self, layer: Layer) -> Iterator[Layer]:
        """Yield the layers whose borders it reads, itself too. They read its border in turn."""
        box = grown(self.tiling.box_of(layer), 1, self.tiling.box)
        for key in self.tiling.touching(box):
            # No term reads a diagonal neighbour.
            if key in self.keys and abs(np.subtract(key, layer.key)).sum() <= 1:
                for other in self.tiling.peel(key)[1]:
                    if other.axis == layer.axis and all(
                        extent(overlap(self.tiling.box_of(other), box))
                    ):
                        yield other

    def _score(self, layer: Layer, borders: dict[Layer, Array]) -> Sums:
        layer_box = self.tiling.box_of(layer)
        box = grown(layer_box, 1, self.tiling.box)
        fields = gather(box, [(self.tiling.border_of(k), part) for k, part in borders.items()])
        # NumPy is several times as fast with the thin axis first.
        order = sorted(range(len(box)), key=lambda axis: axis != layer.axis)
        fields = np.ascontiguousarray(fields.transpose(0, *np.add(order, 1)))
        costs, u, *q = np.split(fields[2:], len(box) + 2)
        problem = Problem(  # in the blocks' `Problem.unit`, which is thus 1
            costs.shape[1:],
            len(costs),
            lambda rows: costs[:, rows],
            fields[1],
            tuple(self.spacing[axis] for axis in order),
            fields[0] != 0,
            self.metric,
            tuple(shifted(layer_box, box)[axis] for axis in order),
            alpha_bound=1.0,
        )
        flows = np.array([q[axis] for axis in order])
        return plain.Differences(problem, problem.flags()).sums(costs, u, flows, SCORED)[0]


@dataclass(frozen=True)
class SeamsInMemory(Seams):
    """For workers that are threads. A border is kept until the layers around it are scored."""

    _borders: dict[Layer, Array] = field(default_factory=dict)
    _readers: dict[Layer, set[Layer]] = field(default_factory=dict)
    """For each border, the layers that have yet to read it."""
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def add(self, borders: dict[Layer, Array]) -> list[Sums]:
        ready = {}
        with self._lock:
            self._borders.update(borders)
            self._readers.update({layer: set(self._near(layer)) for layer in borders})
            for layer in set[Layer]().union(*(self._readers[border] for border in borders)):
                near = list(self._near(layer))
                if all(other in self._borders for other in near):
                    ready[layer] = {other: self._borders[other] for other in near}
            for layer, read in ready.items():
                for other in read:
                    self._readers[other].remove(layer)
                    if not self._readers[other]:
                        del self._readers[other], self._borders[other]
        return [self._score(*pair) for pair in ready.items()]

    def rest(self, key: Key) -> list[Sums]:
        return []
