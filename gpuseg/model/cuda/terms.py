"""The data terms on the GPU. Those of intensities and of strokes are one kernel each."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from gpuseg.base.arrays import Array, extent, whole
from gpuseg.base.cuda import structs
from gpuseg.base.cuda.launch import Kernels, cupy, upload
from gpuseg.base.cuda.structs import Struct
from gpuseg.model.cuda import images
from gpuseg.model.cuda.network import Network
from gpuseg.model.intensity.term import IntensityTerm
from gpuseg.model.network.term import NetworkTerm
from gpuseg.model.scene import Scene
from gpuseg.model.strokes.mixture import FLOOR
from gpuseg.model.strokes.term import StrokeTerm


@dataclass(frozen=True)
class _Fused:
    file: str
    kernel: str
    arguments: Struct

    def costs(self, scene: Scene, rows: slice, reach: float) -> Array:
        slab = (rows, *whole(scene.shape)[1:])
        costs = cupy().empty((self.arguments["count"], *extent(slab)), np.float32)
        Kernels(self.file, CHANNELS=len(scene.values)).launch(
            self.kernel, costs[0].size, **self.arguments, slab=structs.box(slab), costs=costs
        )
        return costs


@runtime_checkable
class _OnHost(Protocol):
    """A term that has no kernel."""

    def rows(self, rows: slice) -> Array: ...


@dataclass(frozen=True)
class _Uploaded:
    term: _OnHost

    def costs(self, scene: Scene, rows: slice, reach: float) -> Array:
        return upload(self.term.rows(rows), np.float32)


def ready(term: object, scene: Scene, alpha: float | Array) -> _Fused | _Uploaded | Network:
    if isinstance(term, _OnHost):
        return _Uploaded(term)
    if isinstance(term, NetworkTerm):
        return Network(term, scene, alpha)
    assert isinstance(term, IntensityTerm | StrokeTerm)
    shared = {"image": images.image(scene, term.scaling), "count": term.count}
    if isinstance(term, IntensityTerm):
        planes = upload(term.planes, np.float32)
        return _Fused("intensity.cu", "intensity_costs", shared | {"planes": planes})
    position = {
        "costs": upload(term.coarse_costs, np.float32),
        "coarse": structs.grid(term.coarse_costs.shape[1:]),
        "factors": structs.triple(term.lattice.factors, 1),
    }
    own = {"appearance": _appearance(term), "gain": term.gain, "position": position}
    return _Fused("strokes.cu", "stroke_costs", shared | own)


def _appearance(term: StrokeTerm) -> Struct:
    table, mixtures = term.appearance.table(term.scaled), term.appearance.mixtures
    gaussians = [np.concatenate(part, axis=None) for own in mixtures for part in own.gaussians()]
    return {
        "table": table and upload(table.costs, np.float32),
        "steps": table.costs.shape[1] if table else 1,
        "low": table.low if table else 0,
        "rate": table.rate if table else 0,
        "gaussians": upload(gaussians, np.float32),
        "first": upload(np.cumsum([0, *(len(own.means) for own in mixtures)]), np.int32),
        "floor": FLOOR,
    }
