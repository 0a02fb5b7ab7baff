"""Learn from strokes what each class looks like, and where it lies.

Both are worked out on a coarse copy of the image. The appearance is learned from the strokes, and
then again from the labels that this gives, as GrabCut does. Objects are looked for only round their
strokes, and in the end may lie only near where the coarse labels have them.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuseg.base import blas, defaults
from gpuseg.base.arrays import (
    Booleans,
    Box,
    Floats,
    Integers,
    bounding_box,
    extent,
    grown,
    shifted,
    whole,
)
from gpuseg.model import edges, parts
from gpuseg.model.lattice import Lattice
from gpuseg.model.scaling import Scaling
from gpuseg.model.scene import Scale, Scene
from gpuseg.model.strokes import position
from gpuseg.model.strokes.appearance import Appearance
from gpuseg.model.strokes.term import StrokeTerm
from gpuseg.potts import backends, loop
from gpuseg.potts.problem import Problem
from gpuseg.potts.settings import Settings

_MAX_NODES = 1 << 17
_MARGIN = 0.3  # of the strokes' extent: how far beyond them an object is first looked for
_BAND = 2  # coarse voxels by which the final boundary may differ from the coarse one
_RULED_OUT = 60.0
_WINDOW = 3.0  # an object's standard deviations, beyond which intensities are compressed
_LEAST_WINDOW = 0.2  # of the contrast between the strokes, for an object without noise
_FIRST_BLUR = 0.4  # strokes show less of a class than its labels do
_BLUR = 0.2
_GAIN = 2.5  # on the costs of objects, or the boundary term would wear away thin ones
_SAMPLE_GAIN = 1.3
_SIZE = 30.0  # voxels across; a larger object's voxels are not independent, so each counts for less


class Strokes(NamedTuple):
    places: list[Integers]
    """Each class's seeds, (n, axes)."""
    connected: tuple[int, ...]
    """The classes that are objects."""
    outer: int | None
    """The class that holds all that is far from the strokes, if there is one."""


@blas.single_threaded()
def fitted(scene: Scene, strokes: Strokes, scale: Scale | None) -> tuple[Box, StrokeTerm]:
    """Fit the model to a scene on the host. Samples need a `scale`; objects set their own.

    The term covers the box that is returned. Outside it, all is the outer class.
    """
    grid, every = whole(scene.shape), np.concatenate(strokes.places)
    drawn = tuple(map(slice, every.min(axis=0).tolist(), (every.max(axis=0) + 1).tolist()))
    reach = _MARGIN * ((np.ptp(every, axis=0) + 8) * scene.spacing).max() / np.array(scene.spacing)
    while True:
        box = grid if strokes.outer is None else _widened(drawn, np.ceil(reach).astype(int), grid)
        fit = _Fit.of(scene, box, strokes, scale)
        classes, costs = fit.labelled()
        if strokes.outer is None or not _reaches_border(classes, strokes, box, grid):
            return fit.finished(classes, costs, box)
        reach *= 3


def _widened(box: Box, margins: Integers, within: Box) -> Box:
    sides = zip(box, margins.tolist(), within, strict=True)
    return tuple(grown((part,), margin, (limit,))[0] for part, margin, limit in sides)


def _reaches_border(classes: Integers, strokes: Strokes, box: Box, grid: Box) -> bool:
    """Tell whether an object comes so near a side of `box` that it may go on beyond it."""
    found = bounding_box((classes != strokes.outer) & (classes < len(strokes.places)))
    return any(
        (own.start <= _BAND and part.start > 0)
        or (own.stop >= size - _BAND and part.stop < limit.stop)
        for own, size, part, limit in zip(found, classes.shape, box, grid, strict=True)
    )


@dataclass(frozen=True)
class _Fit:
    fine: Scene
    """Scaled."""
    coarse: Scene
    lattice: Lattice
    seeds: Booleans
    """(classes, *coarse grid)."""
    strokes: Strokes
    scaling: Scaling

    @classmethod
    def of(cls, scene: Scene, box: Box, strokes: Strokes, scale: Scale | None) -> "_Fit":
        fine, corner = scene.cropped(box), [part.start for part in box]
        strokes = strokes._replace(places=[own - corner for own in strokes.places])
        scaling = _window(fine, strokes) if scale is None else Scaling(scale)
        values = scaling.apply(fine)
        lattice = Lattice.within(fine.shape, fine.spacing, _MAX_NODES)
        pooled = np.array([lattice.pooled(channel) for channel in values])
        inside = None
        if fine.inside is not None:
            shares = lattice.pooled(fine.inside)
            pooled, inside = pooled / np.maximum(shares, 1e-9), shares > 0
        seeds = np.zeros((len(strokes.places), *pooled.shape[1:]), bool)
        for marks, own in zip(seeds, strokes.places, strict=True):
            marks[tuple((own // lattice.factors).T)] = True
        coarse = Scene(pooled, inside, lattice.spacing)
        return cls(replace(fine, values=values), coarse, lattice, seeds, strokes, scaling)

    @property
    def recurring(self) -> list[int]:
        return [k for k in range(len(self.seeds)) if k not in self.strokes.connected]

    @property
    def regions(self) -> list[list[int]]:
        """Each object, and then all recurring classes as one."""
        return [[k] for k in self.strokes.connected] + [self.recurring] * bool(self.recurring)

    def _position(self) -> Floats:
        costs, regions = np.zeros(self.seeds.shape, np.float32), self.regions
        if len(self.recurring) > 1:
            smoothed = edges.smooth(self.fine.values, self.fine.inside, self.fine.spacing, 0.2)
            drawn = [smoothed[:, *self.strokes.places[k].T] for k in self.recurring]
            own = position.of_samples(self.coarse, self.seeds[self.recurring], drawn)
            costs[self.recurring] = own - own.min(axis=0)
        if self.strokes.connected:
            outer = self.recurring[0] if self.recurring else self.strokes.outer
            number = next((n for n, region in enumerate(regions) if outer in region), None)
            seeds = np.array([self.seeds[region].any(axis=0) for region in regions])
            for region, own in zip(
                regions, position.of_objects(self.coarse, seeds, number), strict=True
            ):
                costs[region] += own
        return costs

    def _gain(self, classes: Integers | None, voxels: int = 1) -> float:
        """Return what a voxel's costs count for, where each of `classes` stands for `voxels`."""
        if not self.strokes.connected:
            return _SAMPLE_GAIN
        size = self.seeds[0].size / 8
        if classes is not None:
            objects = set(self.strokes.connected) - {self.strokes.outer}
            size = float(np.median([np.sum(classes == k) for k in objects]))
        return float(_GAIN * min(1, _SIZE / (voxels * size + 1) ** (1 / self.seeds[0].ndim)))

    def _appearance(self, scene: Scene, classes: Integers | None) -> Appearance:
        """Learn the intensities of `scene` from the seeds and `classes`."""
        factors = self.lattice.factors if scene is self.fine else (1,) * len(scene.shape)
        drawn = []
        for index, own in enumerate(self.strokes.places):
            places = own if scene is self.fine else np.argwhere(self.seeds[index])
            if classes is not None:
                found = np.argwhere(classes == index)
                found = found[:: 1 + len(found) // 1500] * factors + np.array(factors) // 2
                found = np.minimum(found, np.array(scene.shape) - 1)
                if scene.inside is not None:
                    found = found[scene.inside[tuple(found.T)]]
                places = np.concatenate([places[:: 1 + len(places) // 500], found])
            drawn.append(scene.values[:, *places.T])
        return Appearance.fit(drawn, _FIRST_BLUR if classes is None else _BLUR)

    def labelled(self) -> tuple[Integers, Floats]:
        """Return the coarse classes, their number outside the mask, and the position's costs."""
        scene, count, where = self.coarse, len(self.seeds), self._position()
        alpha = edges.weigh(defaults.ALPHA, 1.0, scene)
        settings = Settings(tol=0.02, max_num_iter=100, backend=backends.on_host())
        others = self.seeds.any(axis=0) & ~self.seeds

        def solved(before: Integers | None) -> Integers:
            costs = self._gain(before) * (
                where + self._appearance(scene, before).costs(scene.values)
            )
            costs[others] += _RULED_OUT
            problem = Problem(
                scene.shape, count, lambda rows: costs[:, rows], alpha, scene.spacing, scene.inside
            )
            classes = loop.run(problem, settings)[0].classes()
            self._remove_strays(classes, costs)
            for index, marks in enumerate(self.seeds):  # a coarse voxel may hold several strokes
                if not (classes == index).any():
                    classes[marks] = index
            return classes

        return solved(solved(None)), where

    def _remove_strays(self, classes: Integers, costs: Floats) -> None:
        """Give each stray part its next cheapest class: objects first, and then their surround."""
        for index in sorted(self.strokes.connected, key=lambda k: k == self.strokes.outer):
            stray = parts.unanchored(classes == index, self.seeds[index])
            rivals = costs[:, stray]
            rivals[index] = np.inf
            classes[stray] = rivals.argmin(axis=0)

    def finished(self, classes: Integers, where: Floats, box: Box) -> tuple[Box, StrokeTerm]:
        """Return the term on the fine grid, cut down to the objects if all else is one class."""
        from scipy import ndimage

        gain = self._gain(classes, int(np.prod(self.lattice.factors)))
        where = where * np.float32(gain)
        objects = np.zeros(classes.shape, bool)
        for region in self.regions if self.strokes.connected else ():
            own = np.isin(classes, region) | self.seeds[region].any(axis=0)
            near = ndimage.maximum_filter(own, 2 * _BAND + 1)
            where[region] += np.float32(_RULED_OUT) * ~near
            objects |= near & (self.strokes.outer not in region)
        cells = whole(classes.shape)
        if self.strokes.outer is not None:
            cells = grown(bounding_box(objects), 1, cells)
        sides = zip(cells, self.lattice.factors, self.fine.shape, strict=True)
        inner = tuple(slice(part.start * n, min(part.stop * n, size)) for part, n, size in sides)
        values, lattice = self.fine.values[:, *inner], replace(self.lattice, shape=extent(inner))
        appearance, where = self._appearance(self.fine, classes), (where - where[0])[:, *cells]
        term = StrokeTerm(self.scaling, values, appearance, gain, lattice, where)
        return shifted(inner, box, 1), term


def _window(scene: Scene, strokes: Strokes) -> Scaling:
    """Make intensities linear round the objects', so that air and bone set no scale."""
    own = [strokes.places[k] for k in strokes.connected if k != strokes.outer]
    drawn = scene.values[:, *np.concatenate(own).T].astype(float)
    low, middle, high = np.quantile(drawn, [0.16, 0.5, 0.84], axis=1)
    contrast = abs(scene.values[:, *np.concatenate(strokes.places).T] - middle[:, None]).mean(
        axis=1
    )
    unit = np.maximum(_WINDOW * (high - low) / 2, _LEAST_WINDOW * contrast)
    return Scaling(Scale(middle, np.where(unit > 0, unit, 1)), compressed=True)
