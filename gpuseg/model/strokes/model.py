"""The model that strokes give."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from gpuseg.base.arrays import Integers
from gpuseg.model.classes import ClassRequest
from gpuseg.model.costs import Boundaries, Costs
from gpuseg.model.edges import Edges
from gpuseg.model.fitted import FittedModel
from gpuseg.model.intensity.parameters import BiasField
from gpuseg.model.scaling import bias_field
from gpuseg.model.scene import Scene
from gpuseg.model.strokes.fit import SETTINGS, StrokeModel, fit
from gpuseg.model.strokes.term import Evidence


@dataclass(frozen=True, eq=False)
class Scribbles(FittedModel):
    found: StrokeModel

    @classmethod
    def fit(cls, scene: Scene, request: ClassRequest, field: BiasField | None) -> "Scribbles":
        host = scene.on_host()
        if field is not None:
            host = replace(host, values=host.values / bias_field(field, host.box))
        found = fit(host, request.count, request.connected)
        return cls(replace(found.term.scaling, field=field), found)

    def costs(self, scene: Scene, request: ClassRequest, boundaries: Boundaries) -> Costs:
        data, box, connected, outer = self.found
        alpha, metric, edge_weight = vars(boundaries).values()
        edges = Edges(edge_weight, self.scaling) if edge_weight else None
        surround = None if outer is None else (scene, outer)
        data, weight = replace(data, scaling=self.scaling), request.prior_weight
        return Costs(scene.cropped(box), data, alpha, metric, edges, weight, connected, surround)

    def warnings(self, request: ClassRequest, voxels: Integers, masked: bool) -> Iterator[str]:
        return stroke_warnings(self.found.term.evidence, bool(self.found.connected))

    def described(self) -> dict[str, Any]:
        reading = "objects" if self.found.connected else "samples"
        return {"kind": "strokes", "reading": reading, **self.found.term.evidence._asdict()}


def stroke_warnings(evidence: Evidence, are_objects: bool) -> Iterator[str]:
    """Yield warnings where the strokes do not determine the result."""
    settings, (_, accuracy, undecided) = SETTINGS, evidence
    if not are_objects and accuracy is not None and accuracy < settings.min_accuracy:
        yield (
            f"the other strokes predict only {accuracy:.0%} of a stroke that is held out, where "
            f"over {settings.min_accuracy:.0%} is expected, so the classes look too much alike; "
            "add strokes where the labels are wrong"
        )
    is_chance = accuracy is not None and accuracy <= 0.5
    if undecided is not None and undecided > settings.max_undecided[is_chance]:
        yield (
            f"{undecided:.0%} of an object could nearly as well belong to another label, so its "
            "outline is uncertain; add strokes on both sides of its boundary"
        )
