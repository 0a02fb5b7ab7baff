"""Objects that strokes mark, once `fit.py` has found roughly where they lie."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from gpuseg.base.arrays import Box, Integers
from gpuseg.model.classes import ClassRequest
from gpuseg.model.costs import Boundaries, Costs
from gpuseg.model.edges import Edges
from gpuseg.model.fitted import FittedModel
from gpuseg.model.pretrained.network import Provenance
from gpuseg.model.scene import Scene
from gpuseg.model.strokes.evidence import Evidence
from gpuseg.model.strokes.term import StrokeTerm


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

    def costs(self, scene: Scene, request: ClassRequest, boundaries: Boundaries) -> Costs:
        alpha, metric, edge_weight = vars(boundaries).values()
        return Costs(
            scene.cropped(self.box),
            replace(self.term, scaling=self.scaling),
            alpha,
            metric,
            Edges(edge_weight, self.scaling) if edge_weight else None,
            request.prior_weight,
            self.objects,
            None if self.background is None else (scene, self.background),
        )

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
