"""Objects that strokes mark, once `fit.py` has found roughly where they lie."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from gpuseg.base.arrays import Booleans, Box, Integers
from gpuseg.energy.constraints import Constraints
from gpuseg.imaging.scene import Scene
from gpuseg.models.base import ClassRequest, FittedModel
from gpuseg.models.dinov2.weights import Provenance
from gpuseg.models.strokes.evidence import Evidence
from gpuseg.models.strokes.term import StrokeTerm


@dataclass(frozen=True, eq=False)
class SeededObjects(FittedModel):
    term: StrokeTerm
    box: Box
    """The part of the scene that the term covers."""
    objects: tuple[int, ...]
    background: int | None
    """The class of everything outside the box."""
    least_voxels: dict[int, float]
    """The size below which an object is hardly more than its strokes."""
    evidence: Evidence
    provenance: Provenance | None
    """Of the pretrained network, if one was used."""
    outside: Booleans | None = None
    """The voxels of the box that the first class cannot have."""
    is_outlined: bool = False
    """Whether the term has the object's outline already, so that no stroke has to hold it."""

    def data_term(self, scene: Scene, request: ClassRequest) -> StrokeTerm:
        return replace(self.term, scaling=self.scaling)

    def part_of(self, scene: Scene) -> Scene:
        return scene.cropped(self.box)

    def constraints(self, scene: Scene, request: ClassRequest) -> Constraints:
        surround = None if self.background is None else (scene, self.background)
        forbidden = {} if self.outside is None else {0: self.outside}
        return Constraints(self.objects, surround, forbidden, self.is_outlined)

    def warnings(self, request: ClassRequest, voxels: Integers, masked: bool) -> Iterator[str]:
        yield from self.evidence.warnings
        if small := [request.values[k] for k, n in self.least_voxels.items() if voxels[k] < n]:
            yield (
                f"label {' and '.join(map(str, small))} covers hardly more than its strokes; if "
                "the object is larger, lower alpha, or draw over more of it"
            )

    def described(self) -> dict[str, Any]:
        return self.evidence.described("objects") | (
            self.provenance.described() if self.provenance else {}
        )
