"""A network's output and its costs on the GPU. Corrections are made by slabs, to save memory."""

import math

import numpy as np

from gpuseg.base.arrays import (
    Array,
    Box,
    Integers,
    extent,
    grown,
    move,
    namespace,
    overlap,
    row_runs,
    to_host,
    whole,
)
from gpuseg.base.cuda import structs
from gpuseg.base.cuda.arrays import KERNELS
from gpuseg.base.cuda.launch import Kernels, cupy, upload
from gpuseg.base.cuda.structs import Struct, field, grid
from gpuseg.base.inspection import count_true
from gpuseg.imaging import cuda as images
from gpuseg.imaging.scene import Scene
from gpuseg.models.network import curvature
from gpuseg.models.network.probabilities import FLOOR
from gpuseg.models.network.term import NetworkTerm
from gpuseg.potts.problem import SomeCosts

_KERNELS = Kernels("network.cu")
RESIDENT_BYTES = 1 << 30
"""Larger maps stay on the host. Their argmax is taken there, and the GPU gets each class only in
the rows where it can win."""


class GpuTerm:
    def __init__(self, term: NetworkTerm, scene: Scene, alpha: float | Array) -> None:
        self.term, self.alpha, self.grid = term, alpha, structs.grid(scene.shape)
        is_resident = namespace(term.maps) is not np or term.maps.nbytes <= RESIDENT_BYTES
        self.maps = move(term.maps, cupy()) if is_resident else None
        confidence = self._argmax(scene)
        self.boxes: dict[int, Box] = {}
        if isinstance(alpha, float) and not alpha:
            return
        self.boxes = self._surroundings()
        self._clear_uncertain(confidence)
        self.confidence = images.smooth(
            confidence[None], scene, curvature.SMOOTHING, curvature.SURE_PASSES
        )

    def costs(self, scene: Scene, rows: slice, reach: float) -> Array | SomeCosts:
        some, slab = self.term.viable(rows, reach), (rows, *whole(scene.shape)[1:])
        costs = cupy().empty((len(some), *extent(slab)), np.float32)
        _KERNELS.launch("network_costs", costs[0].size, maps=self._maps(some, slab), costs=costs)
        self._add_corrections(scene, some, slab, costs)
        return costs if len(some) == self.term.count else SomeCosts(costs, some)

    def changes(self, classes: Array) -> Integers:
        """Return the voxels that each class has lost and gained against the argmax."""
        count, after = self.term.count, field(move(classes, cupy()), classes.ndim)
        given = {"grid": self.grid, "before": self.classes, "after": after, "count": count}
        totals = _KERNELS.sum_up("count_changes", classes.size, 2 * count, **given)
        return to_host(totals).astype(np.int64).reshape(2, count)

    def _surroundings(self) -> dict[int, Box]:
        """Return `curvature.surroundings` of the likeliest classes."""
        shape, count = self.classes.shape, self.term.count
        given = {"grid": self.grid, "classes": self.classes, "count": count}
        totals = _KERNELS.sum_up("find_boxes", self.classes.size, 0, 6 * count, **given)
        boxes = {
            index: tuple(slice(size - ends[k], ends[3 + k]) for k, size in enumerate(shape))
            for index, ends in enumerate(to_host(totals).astype(int).reshape(count, 6).tolist())
            if any(ends)
        }
        return {index: grown(box, curvature.MARGIN, whole(shape)) for index, box in boxes.items()}

    def _clear_uncertain(self, confidence: Array) -> None:
        """Set the confidence to 0 where `curvature.uncertain` is true."""
        size, anchored = confidence.size, cupy().empty(confidence.shape, np.uint8)
        trees = {"grid": self.grid, "parents": cupy().zeros(size + 1, np.int64)}
        arguments = {"count": self.term.count, "sure": curvature.SURE, "confidence": confidence}
        _KERNELS.launch("find_anchors", size, **trees, classes=self.classes, **arguments)
        _KERNELS.launch("join_components", size, **trees, classes=self.classes)
        _KERNELS.launch("mark_anchored", size, **trees, anchored=anchored)
        _KERNELS.launch(
            "clear_uncertain", size, grid=self.grid, anchored=anchored, confidence=confidence
        )

    def _argmax(self, scene: Scene) -> Array:
        """Find the likeliest classes, and return their probability."""
        if self.maps is None:
            self.classes, confidence = (move(part, cupy()) for part in self.term.argmax(scene))
            return confidence
        self.classes = cupy().empty(scene.shape, np.uint8)
        confidence = cupy().empty(scene.shape, np.float32)
        for rows in row_runs(scene.shape, (1 << 26) // self.term.count):
            slab = (rows, *whole(scene.shape)[1:])
            _KERNELS.launch(
                "find_likeliest",
                math.prod(extent(slab)),
                maps=self._maps(self.term.likely(rows), slab),
                grid=self.grid,
                mask=images.mask(scene),
                outside=self.term.count,
                classes=self.classes,
                confidence=confidence,
            )
        return confidence

    def _maps(self, some: list[int], slab: Box) -> Struct:
        channels = labels = upload(some, np.uint8)
        if self.maps is None:
            values = move(self.term.maps_of(some, slab[0]), cupy())
            channels = upload(range(len(some)), np.uint8)
        else:
            values = self.maps[:, slab[0]]
        return {
            "values": field(values, len(slab)),
            "channels": channels if len(values) > 1 else None,
            "labels": labels,
            "count": len(some),
            "logits": self.term.logits,
            "floor": FLOOR,
            "slab": structs.box(slab),
        }

    def _add_corrections(self, scene: Scene, some: list[int], slab: Box, costs: Array) -> None:
        boxes, around = self.boxes, grown(slab, curvature.MARGIN, whole(scene.shape))
        corrected = [k for k in some if k in boxes and all(extent(overlap(boxes[k], slab)))]
        if not corrected:
            return
        layout, size = images.patches([overlap(boxes[k], around) for k in corrected])
        shared, levels = {"patches": layout, "grid": self.grid}, cupy().empty(size, np.float32)
        labels = upload(corrected, np.uint8)
        _KERNELS.launch(
            "mark_shapes", size, **shared, labels=labels, classes=self.classes, levels=levels
        )
        weights = None if isinstance(self.alpha, float) else self.alpha
        weight = {
            "confidence": self.confidence,
            "unsure": curvature.UNSURE,
            "sure": curvature.SURE,
            "weights": field(weights, len(slab)),
            "alpha": self.alpha if weights is None else 0,
            "faint": curvature.FAINT,
        }
        _KERNELS.launch(
            "add_corrections",
            size,
            **shared,
            places=upload([some.index(k) for k in corrected], np.uint8),
            mesh=images.mesh(scene),
            levels=images.smooth(levels, scene, curvature.SMOOTHING, curvature.PASSES, layout),
            weight=weight,
            slab=structs.box(slab),
            costs=costs,
        )


def check(
    maps: Array, inside: Array | None, logits: bool, slack: float, sum_slack: float
) -> tuple[bool, Array | None]:
    """Tell whether the maps are valid. Also returns the mask without the voxels of no class."""
    covered = cupy().empty(maps.shape[1:], np.bool_)
    totals = KERNELS.sum_up(
        "check_maps",
        covered.size,
        2,
        grid=grid(covered.shape),
        maps=field(maps, covered.ndim),
        count=len(maps),
        mask=field(inside, covered.ndim),
        logits=logits,
        slack=slack,
        sum_slack=sum_slack,
        covered=covered,
    )
    wrong, empty = to_host(totals).tolist()
    if not empty:
        return not wrong, inside
    return not wrong and count_true(covered) > 0, covered
